"""Aligning labelled rasters with each other. A grid's own cells have only indices."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.domains.checks import is_data_array, is_frame, is_series, warn
from cvxgraph.domains.readers.labelled import are_reversed, only_counts

Axes = list[tuple[Hashable, Any]]  # the name and the labels of each; either may be None

_SAME_CELL = 0.1  # of a step: coordinates that were stored at single precision still match


def axes_of(value: Any, shape: tuple[int, ...]) -> Axes | None:
    """Return the axes of a labelled raster that has this shape, or would if it were transposed."""
    if is_data_array(value):
        axes = [(dim, value.indexes.get(dim)) for dim in value.dims]
    elif is_frame(value) or is_series(value):
        axes = [(index.name, index) for index in value.axes]
    else:
        return None
    if sorted(value.shape[: len(shape)]) != sorted(shape):
        return None
    axes = [
        (None if name == f"dim_{k}" else name, None if index is None else np.array(index))
        for k, (name, index) in enumerate(axes[: len(shape)])
    ]
    return None if all(name is None and labels is None for name, labels in axes) else axes


def check_orientation(name: str, axes: Axes) -> None:
    if are_reversed(names := [dim for dim, _ in axes[-2:]]):
        warn(
            f"{name} has the axes {tuple(names)}, so {names[0]!r} is read as the row, but a raster "
            "usually has them the other way, and no labelled weights say which is meant. Use "
            f"{name}.transpose() for the usual order, or {name}.to_numpy() for this one"
        )


def aligned(
    shape: tuple[int, ...], own: Axes | None, arguments: dict[str, Any], raster: str = "mask"
) -> list[Any]:
    """Return the arguments, with each labelled raster as an array laid out like the first one.

    That one must agree with the axes of the grid's ``own`` raster, since indices could mean either.
    """
    lead, model, results = f"the grid's {raster}", own, []
    for position, (name, value) in enumerate(arguments.items()):
        if (axes := axes_of(value, shape)) is None:
            if is_series(value) and value.index.nlevels == len(shape) > 1:
                value = _by_cell(name, value, lead, model)
            results.append(value.to_numpy() if is_data_array(value) else value)
            continue
        array = value.to_numpy()
        if model is None and position:
            check_orientation(name, axes)
        elif model is not None:
            order, picks = _matching(name, axes, lead, model)
            if not position and (order != sorted(order) or picks):
                raise ValueError(
                    f"{name} and {lead} have their axes or their labels in different orders, so an "
                    "index could mean either. Give Grid its rasters laid out like the weights, "
                    f"as by {raster}.transpose(*{name}.dims).reindex_like({name})"
                )
            array = array.transpose(*order, *range(len(order), array.ndim))
            for axis, pick in picks.items():
                array = array.take(pick, axis)
        if model is None or not position:
            lead, model = name, axes
        results.append(array)
    return results


def _by_cell(name: str, series: Any, lead: str, model: Axes | None) -> Any:
    """Give a Series of cells its levels in the order of the model's axes."""
    names, wanted = list(series.index.names), [dim for dim, _ in model or ()]
    if model is None or None in names or set(names) != set(wanted):
        if are_reversed(names):
            warn(
                f"{name} has the levels {names}, so {names[0]!r} is read as the row. Use "
                f"{name}.swaplevel() if it is the column, or else {name}.to_dict()"
            )
        return series
    if not all(labels is None or only_counts(labels) for _, labels in model):
        warn(
            f"the index of {name} is read as the indices of cells, but it could hold coordinates "
            f"of {lead}. Use {name}.to_dict() for the first, or a whole raster for the second"
        )
    return series.reorder_levels(wanted)


def _matching(name: str, axes: Axes, lead: str, model: Axes) -> tuple[list[int], dict[int, Ints]]:
    """Return the transposition that gives the model's axes, and then the order along each."""
    names, wanted = ([dim for dim, _ in each] for each in (axes, model))
    order, doubts = list(range(len(axes))), []
    if None not in names and set(names) == set(wanted):
        order = [names.index(dim) for dim in wanted]
    elif _share_labels(axes[::-1], model) and not _share_labels(axes, model):
        order.reverse()
    elif are_reversed(names) != are_reversed(wanted) or (
        None not in names + wanted and not _share_labels(axes, model)
    ):
        doubts.append(f"its axes are {tuple(names)}, not {tuple(wanted)}")

    picks = {}
    for axis, (_, labels) in enumerate(model):
        own = axes[order[axis]][1]
        if own is None or labels is None or np.array_equal(own, labels):
            continue
        found = _positions(own, labels)
        if np.array_equal(np.sort(found), np.arange(len(own))):
            if _is_default(*axes[order[axis]]) or _is_default(*model[axis]):
                doubts.append(f"along axis {axis}, one of them has pandas' default index")
            elif not only_counts(found):
                picks[axis] = found
        elif (found < 0).all() or only_counts(own) or only_counts(labels):
            doubts.append(f"its labels along axis {axis} are different ones")
        else:
            raise ValueError(
                f"{name} and {lead} cover different cells: along axis {axis}, one runs from "
                f"{own[0]} to {own[-1]}, and the other from {labels[0]} to {labels[-1]}. Put both "
                f"on the same cells with reindex_like, or pass {name}.to_numpy() to go by position"
            )
    for doubt in doubts[:1]:
        warn(
            f"{name} cannot be matched to {lead} by label, so it is read by position: {doubt}. "
            f"Give both the same labels, or pass {name}.to_numpy() if its layout is right"
        )
    return order, picks


def _is_default(name: Hashable, labels: Any) -> bool:
    return name is None and only_counts(labels)


def _share_labels(axes: Axes, model: Axes) -> bool:
    return all(
        own is not None and labels is not None and (_positions(own, labels) >= 0).all()
        for (_, own), (_, labels) in zip(axes, model, strict=True)
    )


def _positions(own: Any, labels: Any) -> Ints:
    """Return where each of the labels is among a raster's own, or -1."""
    if own.dtype.kind in "iuf" and labels.dtype.kind in "iuf" and own.size > 1:
        order = np.argsort(own)
        ordered = own[order].astype(float)
        nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, labels)
        is_near = np.abs(ordered[nearest] - labels) <= _SAME_CELL * np.diff(ordered).min()
        return np.where(is_near, order[nearest], -1)
    position = {label: k for k, label in enumerate(own)}
    return np.array([position.get(label, -1) for label in labels])

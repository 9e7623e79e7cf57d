"""Pictures of designs. Needs matplotlib: ``pip install "cvxgraph[plot]"``.

Each function draws on the axes ``ax``, or on the current ones, and returns them. Grids are drawn
as images: rows run down, and columns run across.
"""

from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.domains.checks import real_array
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.grid import Grid
from cvxgraph.paths import geodesic

try:
    import matplotlib.pyplot as plt
    from matplotlib.collections import EllipseCollection, LineCollection
    from matplotlib.colors import PowerNorm
except ImportError as error:
    raise ImportError('cvxgraph.plot needs matplotlib: pip install "cvxgraph[plot]"') from error

__all__ = ["arrival_time", "design", "edges", "flow", "metric", "weights"]


def weights(grid: Grid, values: Any, *, ax: Any = None, label: str = "weight", **style: Any) -> Any:
    """Draw one number per cell, with a colour bar. ``style`` goes to ``imshow``."""
    ax = ax or plt.gca()
    cells = _data("values", values, _plane(grid))
    cells = cells if grid.mask is None else np.ma.masked_array(cells, grid.mask)
    image = ax.imshow(cells, aspect=grid.spacing[0] / grid.spacing[1], **style)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    return ax


def arrival_time(
    grid: Grid, values: Any, sources: Any, targets: Any, *, ax: Any = None, levels: Any = 24
) -> Any:
    """Draw the contours of the arrival time under these weights, and the quickest route."""
    route = geodesic(grid, _data("values", values, _plane(grid)), sources, targets)
    time = np.ma.masked_invalid(route.arrival_time)
    ax = weights(grid, time, ax=ax, label="arrival time", cmap="YlGnBu")
    if min(grid.shape) > 1:
        ax.contour(time, levels=levels, colors="black", linewidths=0.4)
    if route.path:
        rows, columns = np.transpose(route.path)
        ax.plot(columns, rows, color="crimson", marker="o", markevery=[0, -1], linewidth=1.2)
    return ax


def flow(grid: Grid, values: Any, *, ax: Any = None) -> Any:
    """Draw a report's ``flow``: its size as colour, and its direction as streamlines."""
    values = _data("values", values, (*_plane(grid), 2))
    size = np.linalg.norm(values, axis=-1)
    # The few cells at a source would otherwise use up the whole scale.
    top = float(np.quantile(size, 0.995) or size.max() or 1)
    ax = weights(grid, size, ax=ax, label="flow", cmap="Oranges", norm=PowerNorm(0.7, 0, top))
    if min(grid.shape) > 1:
        shown = np.where(size[..., None] > 0.02 * top, values, np.nan)
        columns, rows = np.arange(grid.shape[1]), np.arange(grid.shape[0])
        limits = ax.axis()
        ax.streamplot(columns, rows, shown[..., 1], shown[..., 0], color="0.25", linewidth=0.5)
        ax.axis(limits)
    return ax


def design(grid: Grid, values: Any, sources: Any, targets: Any, flows: Any = None) -> Any:
    """Return a new figure of the weights, the arrival times and, if it is given, the flow."""
    count = 2 if flows is None else 3
    _data("values", values, _plane(grid))
    figure, axes = plt.subplots(1, count, figsize=(5 * count, 4.2), layout="constrained")
    weights(grid, values, ax=axes[0]).set_title("Weights")
    arrival_time(grid, values, sources, targets, ax=axes[1]).set_title("Arrival time")
    if flows is not None:
        flow(grid, flows, ax=axes[2]).set_title("Flow along the quickest routes")
    return figure


def metric(grid: Grid, values: Any, *, ax: Any = None, step: int | None = None) -> Any:
    """Draw a metric field as an ellipse in every ``step``-th cell: long where travel is dear."""
    values = _data("values", values, (*_plane(grid), 2, 2))
    ax = weights(grid, np.trace(values, axis1=-2, axis2=-1), ax=ax, label="trace", cmap="Blues")
    step = step or max(1, max(grid.shape) // 24)
    rows, columns = (
        a[step // 2 :: step, step // 2 :: step].ravel() for a in np.indices(grid.shape)
    )
    squares, axes = np.linalg.eigh(values[rows, columns])
    lengths = np.sqrt(np.maximum(squares, 0))
    lengths *= 0.95 * step / (lengths.max() or 1)
    angles = np.degrees(np.arctan2(axes[:, 0, 1], axes[:, 1, 1]))
    where = {"offsets": np.column_stack([columns, rows]), "offset_transform": ax.transData}
    style: Any = {"facecolors": "none", "edgecolors": "crimson", "linewidths": 0.7, **where}
    ax.add_collection(EllipseCollection(lengths[:, 1], lengths[:, 0], angles, units="xy", **style))
    return ax


def edges(
    graph: Graph, values: Any, positions: Any, *, ax: Any = None, label: str = "weight"
) -> Any:
    """Draw a graph with each edge's value as its width and colour.

    ``positions`` gives each node's (x, y): a mapping from labels, or an array in node order.
    An edge whose value is NaN is left out.
    """
    ax = ax or plt.gca()
    values = _data("values", values, (graph.num_edges,))
    if hasattr(positions, "keys"):
        positions = [positions[node] for node in graph.nodes]
    points = real_array("positions", positions, (graph.num_nodes, 2))
    shown = ~np.isnan(values)
    segments, values = points[graph._ends[shown]], values[shown]
    widths = 0.4 + 3.5 * np.abs(values) / (np.abs(values).max(initial=0) or 1)
    lines = LineCollection(list(segments), array=values, linewidths=widths, cmap="copper_r")
    ax.add_collection(lines)
    ax.scatter(*points.T, s=min(6, 2000 / len(points)), color="0.3", zorder=2)
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.8)
    ax.set(aspect="equal", xticks=[], yticks=[])
    return ax


def _plane(grid: Grid) -> tuple[int, ...]:
    if not isinstance(grid, Grid) or grid.ndim != 2:
        raise ValueError(f"grid must be a 2-D Grid, but it is {grid!r}. Draw a slice of 3-D data")
    return grid.shape


def _data(name: str, values: Any, shape: tuple[int, ...]) -> Floats:
    """Take numbers, or a solved variable or expression."""
    values = getattr(values, "value", values)
    if values is None:
        raise ValueError(f"{name} has no value. Solve the problem first")
    return real_array(name, values, shape)

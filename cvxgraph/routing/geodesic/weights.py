"""Checks on the data in a field's weights."""

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.domains.checks import first_entry, warn
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.geodesic.find import FieldSpec

_USUAL_CODES = (-999, -9999, -99999, -32767, -32768, -(2**31))


def check_data(spec: FieldSpec, weights: AffineMap, least: Floats, most: Floats) -> None:
    """Refuse a constant that is no weight, and warn of a bound that looks like a no-data code.

    ``least`` and ``most`` are what the bounds allow. A negative bound is valid in itself: a lower
    one, as in ``w >= w0 - 1``, is idle, and an upper one makes the problem infeasible.
    """
    bad = ~np.isfinite(weights.offset)
    if weights.matrix is not None:
        noise = 1e-12 * np.abs(weights.offset[~bad]).max(initial=0)
        bad |= (np.diff(weights.matrix.indptr) == 0) & (weights.offset < -noise)
    if bad.any():
        raise ValueError(_complaint(spec, "weight", weights.offset, bad, "finite and nonnegative"))

    for name, values in (("upper", most), ("lower", least)):
        if (codes := _codes(values)).any():
            warn(_complaint(spec, f"{name} bound of weight", values, codes, "nonnegative"))
            return


def _codes(values: Floats) -> Bools:
    """Mark a usual code for no data, or a lone value as far below bounds that are all positive."""
    low = (values <= max(_USUAL_CODES)) & np.isfinite(values)
    if not low.any():
        return low
    rest = values[~low & np.isfinite(values)]
    if not rest.size or np.ptp(values[low]) > 0:
        return np.zeros_like(low)
    code = values[low][0]
    return low & (code in _USUAL_CODES or (rest.min() > 0 and -code > 100 * np.median(rest)))


def _complaint(spec: FieldSpec, name: str, values: Floats, bad: Bools, needed: str) -> str:
    shape = spec.domain._weight_shape
    entry = first_entry(name, values.reshape(shape), bad.reshape(shape))
    hint = " If such cells have no data, mark them with Grid(mask=...)." if len(shape) > 1 else ""
    return f"the {entry}, but weights must be {needed}.{hint}"

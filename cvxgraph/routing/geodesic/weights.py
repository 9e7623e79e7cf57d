"""The data in a block's weights: its checks, and its range."""

import math

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.geodesic.model.forbidden import GAP
from cvxgraph.domains.checks import first_entry, warn
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.routing.geodesic.find import BlockSpec
from cvxgraph.routing.parse.problem import ParsedProblem

_USUAL_CODES = (-999, -9999, -99999, -32767, -32768, -(2**31))


def check_data(spec: BlockSpec, weights: AffineMap, least: Floats, most: Floats) -> None:
    """Refuse a constant that is no weight, and warn of a bound that looks like a no-data code.

    ``least`` and ``most`` are what the bounds allow. A negative bound is valid in itself: a lower
    one, as in ``w >= w0 - 1``, is idle, and an upper one makes the problem infeasible.
    """
    bad = ~np.isfinite(weights.offset)
    if weights.matrix is not None:
        noise = 1e-12 * np.abs(weights.offset[~bad]).max(initial=0)
        bad |= (np.diff(weights.matrix.indptr) == 0) & (weights.offset < spec.gauge.floor - noise)
    if bad.any():
        raise ValueError(_complaint(spec, "weight", weights.offset, bad, "finite and nonnegative"))

    for name, values in (("upper", most), ("lower", least)):
        if (codes := _codes(values) & (values < spec.gauge.floor)).any():
            warn(_complaint(spec, f"{name} bound of weight", values, codes, "nonnegative"))
            return


def weight_range(
    spec: BlockSpec, weights: AffineMap, problem: ParsedProblem
) -> tuple[Floats, Floats] | None:
    """Return the least and the most of each weight, unless none stands far above another."""
    if not spec.gauge.is_norm:
        return None
    least = np.maximum(weights.range(problem.lower, problem.upper)[0], 0)
    if not least.max(initial=0) / GAP > least.min(initial=np.inf):
        return None
    most = weights.range(problem.lower, _implied_upper(problem))[1]
    if (unused := spec.domain._unused) is not None:
        least, most = (np.where(unused.ravel(), 0, end) for end in (least, most))
    return least, np.maximum(most, least)


def _implied_upper(problem: ParsedProblem) -> Floats:
    """No column can take more of a row than the others leave at their least."""
    upper = problem.upper.copy()
    for rows in problem.rows:
        entries = rows.affine.sparse.tocoo()
        ends = rows.affine.range(problem.lower, problem.upper)
        for sign, end in zip((1, -1)[: 1 + rows.equal], ends, strict=False):
            room = np.abs(end) + ROUNDING * np.abs(rows.affine.offset)
            limits = (sign * entries.data > 0) & np.isfinite(room)[entries.row]
            row, column = entries.row[limits], entries.col[limits]
            reach = problem.lower[column] + room[row] / np.abs(entries.data[limits])
            np.minimum.at(upper, column, reach)
    return upper


def zeroed(weights: AffineMap, groups: Bools) -> AffineMap:
    matrix = sp.csr_array(sp.diags_array(1.0 * ~groups) @ weights.sparse)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return AffineMap(matrix, np.where(groups, 0.0, weights.offset))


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


def _complaint(spec: BlockSpec, name: str, values: Floats, bad: Bools, needed: str) -> str:
    shape = spec.domain._weight_shape
    shape = shape if math.prod(shape) == values.size else (*shape, -1)
    entry = first_entry(name, values.reshape(shape), bad.reshape(shape))
    hint = " If such cells have no data, mark them with Grid(mask=...)." if len(shape) > 1 else ""
    return f"the {entry}, but weights must be {needed}.{hint}"

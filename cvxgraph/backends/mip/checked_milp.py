"""A mixed-integer program by HiGHS, without believing its tolerances.

HiGHS takes 1e-6 for the integer 0, and times a coefficient of 1e7 that is worth 10. Its other
tolerances are absolute too. So large coefficients are cut down where that is exact (Savelsbergh,
1994), and the program is scaled. The answer is rounded, and its continuous columns are solved for
anew. The bound counts as valid only if that point reaches it, and if no tolerance times a
coefficient is large beside the point.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.mip.propagation import Box, Rows
from cvxgraph.runtime import highs
from cvxgraph.runtime.highs import LinearProgram

GAP = 1e-4  # HiGHS's own
_TOLERANCES = 1e-6, 1e-9  # HiGHS's own, and for a second run
_LEAK = 1e-3  # of a row's terms: the most that a tolerance times a coefficient may be
_LARGE = 100  # times what suffices: a smaller coefficient is left as it is
_ROUNDING = 1e-12  # of the terms of a row
_EPSILON = 1e-15  # of a term
_ROUNDS = 8  # of scaling
_OCTAVES = 6  # scales are powers of 2^6, which leaves a well scaled program as it is
_FAINT = 1e-3  # the weight in a mean of an entry that may mislead
_EXACT = 24  # octaves, up to which a row of integer columns alone is not scaled down
_GRACE = 0.5  # seconds, for the continuous columns of a run that was stopped


class Checked(NamedTuple):
    """``x`` is feasible, and exactly integer. ``bound`` is HiGHS's claim, and may not be valid."""

    x: Floats | None
    bound: float
    is_valid: bool
    solver: Any


def solve(
    program: LinearProgram,
    must_stop: Callable[[], bool],
    *,
    gap: float,
    start: Floats | None = None,
    time_limit: float = math.inf,
    **options: Any,
) -> Checked:
    deadline = time.perf_counter() + time_limit
    if not np.isfinite(np.r_[program.cost, program.rows.data]).all():
        raise ValueError("A coefficient is NaN or infinite. Check the constants and Parameters.")
    best: Floats | None = None
    for tolerance in _TOLERANCES:
        scaled, sizes = _scaled(_tightened(program, best))
        costs = np.abs(scaled.cost[scaled.cost != 0])
        unit = float(np.median(costs)) if costs.size else 1.0
        if best is not None and costs.size:
            unit = min(unit, float(max(np.abs(program.cost) @ np.abs(best), costs.min())))
        unit = float(_power(np.log2(max(unit, _ROUNDING * costs.max(initial=0.0)))))
        own = scaled._replace(cost=scaled.cost / unit, constant=scaled.constant / unit)
        result = highs.solve(
            own,
            must_stop,
            start=None if start is None else start / sizes,
            time_limit=max(deadline - time.perf_counter(), 0.0),
            mip_rel_gap=gap,
            mip_abs_gap=0.0,
            mip_feasibility_tolerance=tolerance,
            **options,
        )
        x = None if result.x is None else _completed(own, result.x, must_stop, deadline)
        if x is not None and (best is None or scaled.cost @ x < program.cost @ best):
            start = best = x * sizes
        is_valid = tolerance * _spread(own, None if best is None else best / sizes) <= _LEAK
        bound = unit * result.bound
        if best is None:
            is_valid &= result.x is None
        elif costs.size:
            # A bound above a feasible point's cost is false, and one far below proves too little.
            value, noise = float(program.cost @ best) + program.constant, 10 * tolerance * unit
            terms = float(max(np.abs(program.cost) @ np.abs(best), costs.min()))
            is_valid &= abs(value - bound) <= 1.01 * gap * abs(value) + noise
            is_valid &= noise <= max(gap, _LEAK) * terms
        if is_valid or result.solver.getModelStatus().name not in ("kOptimal", "kInfeasible"):
            break
    return Checked(best, bound, bool(is_valid), result.solver)


def _tightened(program: LinearProgram, best: Floats | None) -> LinearProgram:
    """One step of an integer column need do no more than to make its row redundant.

    That may cut off points that cost more than ``best``.
    """
    most = math.inf if best is None else program.cost @ best + np.abs(program.cost) @ np.abs(best)
    entries, (lower, upper) = sp.coo_array(program.rows), _implied_bounds(program, float(most))
    row, column, limits = entries.row, entries.col, program.row_upper
    ends = np.where(entries.data > 0, upper[column], lower[column])
    with np.errstate(invalid="ignore"):
        terms = np.where(entries.data == 0, 0.0, entries.data * ends)
        excess: Floats = np.bincount(row, terms, limits.size) - limits
        excess += _ROUNDING * (np.bincount(row, np.abs(terms), limits.size) + np.abs(limits))
    is_large = program.integer[column] & np.isneginf(program.row_lower)[row] & (excess[row] > 0)
    is_large &= np.abs(entries.data) > _LARGE * excess[row]
    if not is_large.any():
        return program
    data = np.where(is_large, np.copysign(excess[row], entries.data), entries.data)
    moved = np.bincount(row, (data - entries.data) * np.where(is_large, ends, 0), limits.size)
    # The bounds may have followed from the rows that change, so they must be stated.
    is_used = np.isin(np.arange(lower.size), column[np.isin(row, row[is_large])])
    return program._replace(
        rows=sp.csr_array((data, (row, column)), entries.shape),
        row_upper=limits + moved,
        lower=np.where(is_used, lower, program.lower),
        upper=np.where(is_used, upper, program.upper),
    )


def _implied_bounds(program: LinearProgram, most_cost: float) -> Box:
    """If the bounds contradict each other, they are left as they were, for HiGHS to judge."""
    limits = np.r_[program.row_upper, -program.row_lower, most_cost]
    matrix = sp.vstack([program.rows, -program.rows, sp.csr_array(program.cost[None])], "csr")
    is_finite, box = np.isfinite(limits), Box(program.lower, program.upper)
    rows = Rows(sp.csr_array(matrix)[is_finite], limits[is_finite], program.integer, _ROUNDING)
    implied = rows.implied(box)
    return box if implied is None or (implied.lower > implied.upper).any() else implied


def _scaled(program: LinearProgram) -> tuple[LinearProgram, Floats]:
    """Return the program in ``x / sizes``, with entries and limits near 1 in the geometric mean.

    Integer columns keep their scale. A row of those alone is scaled down only if it is huge, as a
    tolerance would then let it be broken.
    """
    limits = np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower)
    limits = sp.csr_array(np.where(np.isfinite(limits), limits, 0.0)[:, None])
    entries, is_free = (
        sp.coo_array(sp.hstack([program.rows, limits])),
        np.r_[~program.integer, False],
    )
    entries.eliminate_zeros()
    row, column, logs = entries.row, entries.col, np.log2(np.abs(entries.data))
    # Beside a continuous column, an integer one's entry may be a big M that says nothing of scale.
    is_mixed = np.bincount(row, is_free[column], entries.shape[0]) > 0
    weights = np.where(np.r_[program.integer, False][column] & is_mixed[row], _FAINT, 1.0)

    def mean(owner: Any, values: Floats, axis: int) -> Floats:
        totals = np.bincount(owner, weights, entries.shape[axis]).clip(min=_FAINT)
        return np.bincount(owner, weights * values, totals.size) / totals

    # One unit for all continuous columns comes first, as the sweeps would find it only slowly.
    lever = is_free[column] - mean(row, 1.0 * is_free[column], 0)[row]
    by_column = is_free * -float(weights * lever @ logs / (weights @ lever**2 or 1.0))
    for _ in range(_ROUNDS):
        by_row = mean(row, logs + by_column[column], 0)
        by_column = is_free * mean(column, by_row[row] - logs, 1)
    sizes = _power(by_column)
    weights[:] = 1.0  # a row's own rounding grows with M, and must stay below the tolerance
    by_row = mean(row, logs + np.log2(sizes)[column], 0)
    scales = _power(np.where(is_mixed, by_row, by_row - by_row.clip(0, _EXACT)))
    sizes = sizes[:-1]
    rows = sp.csr_array(sp.diags_array(1 / scales) @ program.rows @ sp.diags_array(sizes))
    ends = program.row_lower / scales, program.row_upper / scales
    box = program.lower / sizes, program.upper / sizes
    cost = program.cost * sizes
    return LinearProgram(cost, rows, *ends, *box, program.integer, program.constant), sizes


def _power(logs: Any) -> Any:
    return np.exp2(_OCTAVES * np.round(logs / _OCTAVES))


def _completed(
    program: LinearProgram, x: Floats, must_stop: Callable[[], bool], deadline: float
) -> Floats | None:
    """Round x, and solve for the continuous columns. Return None if no point is left."""
    integer, free = program.integer, np.flatnonzero(~program.integer)
    rounded, rows = np.where(integer, np.round(x) + 0.0, x), sp.csc_array(program.rows)
    values, reach = rows @ rounded, np.abs(x[free]).max(initial=0.0)
    noise = abs(rows) @ np.where(integer, _EPSILON * np.abs(rounded), _TOLERANCES[-1] * reach)
    is_pure = abs(rows) @ (1.0 * ~integer) == 0
    excess = values - np.clip(values, program.row_lower, program.row_upper)
    excess[np.abs(excess) <= noise + _TOLERANCES[-1] * is_pure] = 0
    if not (excess.any() and free.size):
        return None if excess.any() else rounded
    grace = time.perf_counter() + _GRACE

    def is_over() -> bool:
        return time.perf_counter() > grace and (must_stop() or time.perf_counter() > deadline)

    # If the point cannot do without what a large coefficient let through, take that whole step.
    entries, stepped = rows.tocoo(), rounded.copy()
    leaks = integer[entries.col] & (excess != 0)[entries.row]
    leaks &= np.abs(entries.data) > _LARGE * np.abs(excess[entries.row])
    stepped[entries.col[leaks]] -= np.sign(entries.data * excess[entries.row])[leaks]
    for assignment in (rounded, np.clip(stepped, np.ceil(program.lower), np.floor(program.upper))):
        held = rows @ np.where(integer, assignment, 0.0)
        ends = program.row_lower - held, program.row_upper - held
        box = program.lower[free], program.upper[free]
        rest = LinearProgram(program.cost[free], rows[:, free], *ends, *box, integer[free])
        rest = _with_unit_rows(rest, reach or 1.0)
        if (found := highs.solve(rest, is_over, primal_feasibility_tolerance=1e-9).x) is not None:
            assignment[free] = found * (reach or 1.0)
            return assignment
    return None


def _with_unit_rows(program: LinearProgram, size: float) -> LinearProgram:
    """Return a linear program in ``x / size``, each of whose rows has entries that sum to 1."""
    sums = size * abs(program.rows).sum(axis=1)
    sums[sums == 0] = 1.0
    rows = sp.csr_array(sp.diags_array(size / sums) @ program.rows)
    ends = program.row_lower / sums, program.row_upper / sums
    box = program.lower / size, program.upper / size
    return LinearProgram(program.cost * size, rows, *ends, *box, program.integer)


def _spread(program: LinearProgram, x: Floats | None) -> float:
    """Return the largest ratio in a row of an integer column's entry to the continuous terms."""
    entries, count = sp.coo_array(program.rows), program.row_upper.size
    size = 1.0 if x is None else np.abs(x[~program.integer]).max(initial=0.0) or 1.0
    largest = np.zeros((2, count))
    np.maximum.at(largest, (1 * program.integer[entries.col], entries.row), np.abs(entries.data))
    is_mixed = largest[0] > 0
    return float((largest[1, is_mixed] / largest[0, is_mixed]).max(initial=0.0) / size)

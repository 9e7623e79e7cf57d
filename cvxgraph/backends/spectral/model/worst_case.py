"""One form for the worst of several spectral terms, however it was written.

A column t that is rewarded, and held only by rows ``t <= a_k(x)``, is the epigraph variable of a
minimum. With the minimum in its place every design is feasible, and its multipliers stay on a
simplex, which first-order steps need. If one row holds t, the minimum is one term, which then moves
into the objective.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.terms import Largest, LinearRows
from cvxgraph.linalg.affine import AffineMap

Restore = Callable[[Outcome], Outcome]


def with_minimum(
    instance: SpectralInstance, integer: Bools | None = None
) -> tuple[SpectralInstance, Restore] | None:
    """Return the instance with one such t fixed at 0, and the way back, or None if it has none.

    Where columns are ``integer``, it takes only a lone term, as a search does best with rows.
    """
    rest = instance.rest
    if rest.cost is None or rest.compiled is not None or not rest.terms:
        return None
    linear, *others = rest.terms
    if not isinstance(linear, LinearRows) or not instance.has_epigraph.any():
        return None
    is_epigraph = np.zeros(rest.size, dtype=bool)
    is_epigraph[[q.epigraph for q in instance.spectral_terms if q.epigraph is not None]] = True
    is_used = instance.feeds | is_epigraph
    for matrix in (rest.polytope.budgets, *(term.rows.sparse for term in others)):
        is_used[matrix.indices] = True
    # Each rate is a row's entry for each unit of reward. Only positive ones hold t back.
    rates = sp.csc_array(linear.rows.sparse @ sp.diags_array(-np.sign(rest.cost)))
    rates.eliminate_zeros()
    has_epigraph = abs(linear.rows.sparse) @ is_epigraph > 0
    counts = np.diff(rates.indptr)
    is_open = counts > 0 if integer is None else (counts == 1) & ~integer
    for column in np.flatnonzero(~is_used & is_open):
        entries = slice(*rates.indptr[column : column + 2])
        held, rate = rates.indices[entries], rates.data[entries]
        is_minimum = (rate > 0).all() and has_epigraph[held].any() and not linear.equal[held].any()
        found = _eliminated(instance, int(column), held, rate) if is_minimum else None
        if found := _in_objective(*found) if found and held.size == 1 else found:
            return found
    return None


def _in_objective(
    instance: SpectralInstance, restore: Restore
) -> tuple[SpectralInstance, Restore] | None:
    """The last term is the largest of one cost. Put that, and its atom, in the objective."""
    rest, box = instance.rest, instance.rest.polytope
    *others, largest = rest.terms
    cost = largest.rows.adjoint(np.ones(1)) + (0.0 if rest.cost is None else rest.cost)
    terms = instance.spectral_terms
    priced = [q for q in terms if q.coefficient or (q.epigraph is not None and cost[q.epigraph])]
    if len(priced) != 1 or (epigraph := (term := priced[0]).epigraph) is None:
        return None
    coefficient = -term.function.sign * cost[epigraph]
    is_held = any(epigraph in other.rows.sparse.indices for other in others)
    if is_held or coefficient <= 0 or term.required(rest) > term.function.disconnected:
        return None
    lower, upper, cost = (_with_entry(each, epigraph, 0.0) for each in (box.lower, box.upper, cost))
    reduced = replace(
        rest,
        polytope=replace(box, lower=lower, upper=upper),
        cost=cost if cost.any() else None,
        constant=rest.constant - float(largest.rows.offset[0]),
        terms=others,
    )
    is_own = np.array([q is term for q in terms])
    own = replace(term, coefficient=float(coefficient), epigraph=None)

    def with_epigraph(outcome: Outcome) -> Outcome:
        point, dual = outcome.point, outcome.dual
        if point is not None:
            value = max((point.reward - point.error) / coefficient, term.function.disconnected)
            point = replace(point, x=_with_entry(point.x, epigraph, term.function.sign * value))
        if dual is not None:
            duals = [*dual.term_duals[: len(others)], np.ones(1), *dual.term_duals[len(others) :]]
            gains = replace(dual.gains, epigraphs=[dual.gains.epigraphs[0] + coefficient * is_own])
            dual = replace(dual, term_duals=duals, gains=gains)
        return restore(replace(outcome, point=point, dual=dual))

    return SpectralInstance([own if q is term else q for q in terms], reduced), with_epigraph


def _with_entry(vector: Floats, index: int, value: float) -> Floats:
    """Return a copy with one entry changed. Its zeros take no memory until they are written."""
    copy = np.zeros(vector.size)
    np.copyto(copy, vector, where=vector != 0)
    copy[index] = value
    return copy


def _reachable(instance: SpectralInstance) -> tuple[Floats, Floats]:
    """Return the box, with each epigraph variable held to the values that its term can take."""
    lower, upper = instance.rest.polytope.lower.copy(), instance.rest.polytope.upper.copy()
    for term in instance.spectral_terms:
        if (column := term.epigraph) is not None:
            function = term.function
            ends = function.disconnected, (function.inequalities or ([], np.inf))[1]
            least, most = sorted(function.sign * end for end in ends)
            lower[column], upper[column] = max(lower[column], least), min(upper[column], most)
    return lower, upper


def _eliminated(
    instance: SpectralInstance, column: int, held: Ints, rates: Floats
) -> tuple[SpectralInstance, Restore] | None:
    """Return None if a bound on t could bind."""
    rest, box = instance.rest, instance.rest.polytope
    linear, *others = rest.terms
    assert isinstance(linear, LinearRows) and rest.cost is not None
    cost, is_other = float(rest.cost[column]), np.arange(rest.size) != column
    factors, matrix = abs(cost) / rates, linear.rows.sparse
    pieces = sp.csr_array(sp.diags_array(factors) @ matrix[held] @ sp.diags_array(1.0 * is_other))
    pieces.eliminate_zeros()
    costs = AffineMap(pieces, factors * linear.rows.offset[held])  # t costs the largest of these
    least, most = sorted(cost * end[column] for end in (box.lower, box.upper))
    lowest, highest = (ends.max() for ends in costs.range(*_reachable(instance)))
    if lowest < least or highest > most:
        return None

    kept = np.delete(np.arange(linear.rows.size), held)
    left = LinearRows(AffineMap(matrix[kept], linear.rows.offset[kept]), linear.equal[kept])
    lower, upper, own = (_with_entry(v, column, 0.0) for v in (box.lower, box.upper, rest.cost))
    reduced = replace(
        rest,
        polytope=replace(box, lower=lower, upper=upper),
        cost=own if own.any() else None,
        terms=[*[left] * bool(kept.size), *others, Largest(costs)],
    )

    count = len(reduced.terms)  # the way back must not keep the box alive

    def restore(outcome: Outcome) -> Outcome:
        point, dual = outcome.point, outcome.dual
        if point is not None:
            point = replace(point, x=_with_entry(point.x, column, costs(point.x).max() / cost))
        if dual is not None:
            *duals, shares = dual.term_duals[:count]
            of_rows = np.empty(linear.rows.size)
            of_rows[held], of_rows[kept] = factors * shares, duals.pop(0) if kept.size else 0.0
            dual = replace(dual, term_duals=[of_rows, *duals, *dual.term_duals[count:]])
        return replace(outcome, point=point, dual=dual)

    return replace(instance, rest=reduced), restore

"""The choice of edges for one term, which rank-one gains can search quickly.

    maximise over x in {0, 1}^n   coefficient * phi(weights(x)) - cost @ x
    subject to  linear rows,  phi(weights(x)) >= required

A plain instance is just that. In any other, the relaxation's multipliers stand in for the other
terms and columns, and the selection only proposes assignments.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Dual
from cvxgraph.backends.spectral.integer.mixed import MixedInstance
from cvxgraph.backends.spectral.integer.region import Region, inequalities
from cvxgraph.backends.spectral.model.functions import Connectivity
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.affine import AffineMap


class Selection(NamedTuple):
    """Only the free columns of the ``region`` enter the weights and the cost."""

    term: SpectralTerm
    region: Region
    cost: Floats
    required: float


def is_binary(mixed: MixedInstance, term: SpectralTerm) -> bool:
    """Tell whether binary columns alone set its weights, and more weight never hurts it."""
    others = ~mixed.binary & (mixed.lower < mixed.upper)
    return is_monotone(term) and not _touching(term.weights.sparse, others).any()


def is_monotone(term: SpectralTerm) -> bool:
    return term.function.is_monotone and not term.function.is_signed


def relaxation_of(mixed: MixedInstance, term: SpectralTerm, monitor: Monitor) -> Selection:
    """Return a selection that allows all that the instance allows, for a binary term."""
    rest, free = mixed.instance.rest, mixed.binary
    weights = term.weights
    if not free[weights.sparse.indices].all():
        weights = _over(weights, sp.diags_array(1.0 * free), _fixed(mixed))
    cost = np.zeros(rest.size) if rest.own_cost is None else rest.own_cost * free
    region = Region.of(rest, free, monitor)
    return Selection(replace(term, weights=weights), region, cost, term.required(rest))


def at_most(mixed: MixedInstance, term: SpectralTerm, monitor: Monitor) -> Selection | None:
    """Return a selection whose weights are never below the term's, if binary columns cap them."""
    own = relaxation_of(mixed, term, monitor)
    if is_binary(mixed, term):
        return own
    switches, matrix = _switches(mixed), term.weights.sparse
    is_switched = switches.sum(axis=1) > 0
    is_loose = ~is_switched & (mixed.lower < mixed.upper)
    if not is_monotone(term) or (matrix.data < 0).any() or _touching(matrix, is_loose).any():
        return None
    weights = _over(term.weights, switches, np.where(is_switched, 0, _fixed(mixed)))
    return own._replace(term=replace(term, weights=weights))


def is_plain(mixed: MixedInstance) -> bool:
    """Tell whether the best assignment for its one term is the best of the instance.

    An epigraph variable leaves it so, since it only asks for as large a term as there can be.
    """
    if len(mixed.instance.spectral_terms) != 1:
        return False
    (term,), rest = mixed.instance.spectral_terms, mixed.instance.rest
    if not is_binary(mixed, term) or (mixed.unfixed != mixed.binary).any():
        return False
    rows, terms = inequalities(rest)[0], [t for t in rest.terms if not isinstance(t, LinearRows)]
    others = ~mixed.integer & (mixed.lower < mixed.upper)
    if (_touching(rows, mixed.binary) & _touching(rows, others)).any():
        return False
    if any(_touching(rest_term.rows.sparse, mixed.binary).any() for rest_term in terms):
        return False
    return rest.cost is None or not rest.cost[mixed.binary].any() or not _is_valued(mixed, term)


def has_nonlinear_limits(mixed: MixedInstance) -> bool:
    """Tell whether a nonlinear constraint reads the binary columns, and no other."""
    others = ~mixed.integer & ~mixed.helpers & (mixed.lower < mixed.upper)
    return any(
        _touching(term.rows.sparse, mixed.binary).any()
        and not _touching(term.rows.sparse, others).any()
        for term in mixed.instance.rest.terms
        if term.is_constraint and not isinstance(term, LinearRows)
    )


def prices(mixed: MixedInstance, dual: Dual | None) -> tuple[Floats, Floats]:
    """Return the price of each spectral term, and the cost of each integer column.

    That includes the multipliers of all constraints but the rows of integer columns alone.
    """
    instance, rest = mixed.instance, mixed.instance.rest
    amounts = np.array([term.coefficient for term in instance.spectral_terms])
    cost = np.zeros(rest.size) if rest.cost is None else rest.cost.copy()
    if dual is not None:
        amounts += dual.gains.epigraphs[0] if instance.spectral_terms else 0
        others, budgets = ~mixed.integer & (mixed.lower < mixed.upper), rest.polytope.budgets
        cost += (dual.prices * _touching(budgets, others)) @ budgets
        for rest_term, duals in zip(rest.terms, dual.term_duals, strict=False):
            counts = (
                _touching(rest_term.rows.sparse, others)
                if isinstance(rest_term, LinearRows)
                else True
            )
            cost += rest_term.rows.adjoint(duals * counts)
    return amounts, cost * mixed.unfixed


def proposal(
    mixed: MixedInstance, index: int, x: Floats, dual: Dual | None, monitor: Monitor
) -> Selection:
    """Return the selection for one term, given the relaxation's point and multipliers."""
    term, (amounts, cost) = mixed.instance.spectral_terms[index], prices(mixed, dual)
    own = relaxation_of(mixed, term, monitor)
    amount = float(amounts[index]) * len(amounts)  # it buys edges for the others too
    if not (term.coefficient or _is_valued(mixed, term)):
        amount = 0.0
    if not (cost := cost * mixed.binary).any():
        amount, cost = amount or 1.0, own.region.nothing
    if is_binary(mixed, term):
        return own._replace(term=replace(own.term, coefficient=amount), cost=cost)
    switches = _switches(mixed)
    kept = np.where(switches.sum(axis=1) > 0, 0, x)
    weights = _over(term.weights, switches, kept)
    if not is_monotone(term):  # a well connected graph is a good start for it too
        weights = AffineMap(abs(weights.sparse), np.abs(weights.offset))
        term, amount = replace(term, function=Connectivity()), 0.0
    term = replace(term, weights=weights, coefficient=amount or 1.0)
    return Selection(term, own.region, cost if amount else 0 * cost, -np.inf)


def _switches(mixed: MixedInstance) -> Sparse:
    """Map the binary columns to themselves, and to each column w that has a row ``w <= M x``.

    Where its switch is on, w takes its bound M, as it does in the relaxation where x is costly.
    """
    rows, limits = inequalities(mixed.instance.rest)
    pairs = rows[(np.diff(rows.indptr) == 2) & (limits == 0)]
    columns, values = pairs.indices.reshape(-1, 2), pairs.data.reshape(-1, 2)
    order = np.argsort(values, axis=1)
    switch, column = np.take_along_axis(columns, order, 1).T
    on_switch, on_column = np.take_along_axis(values, order, 1).T
    is_cap = (on_switch < 0) & (on_column > 0)
    found = np.flatnonzero(mixed.binary[switch] & ~mixed.integer[column] & is_cap)
    found = found[np.unique(column[found], return_index=True)[1]]
    most = np.minimum(-on_switch[found] / on_column[found], mixed.upper[column[found]])
    matrix = sp.csr_array((most, (column[found], switch[found])), shape=(mixed.integer.size,) * 2)
    return sp.csr_array(matrix + sp.diags_array(1.0 * mixed.binary))


def _is_valued(mixed: MixedInstance, term: SpectralTerm) -> bool:
    """Tell whether its epigraph variable does more than meet a constant bound."""
    rest, epigraph = mixed.instance.rest, term.epigraph
    if epigraph is None:
        return False
    is_epigraph = np.arange(rest.size) == epigraph
    in_terms = any(_touching(rest_term.rows.sparse, is_epigraph).any() for rest_term in rest.terms)
    return in_terms or (rest.cost is not None and bool(rest.cost[epigraph]))


def _fixed(mixed: MixedInstance) -> Floats:
    return np.where(mixed.lower == mixed.upper, mixed.lower, 0)


def _over(weights: AffineMap, matrix: sp.sparray, offset: Floats) -> AffineMap:
    """Return the map from x to ``weights(matrix @ x + offset)``."""
    product = sp.csr_array(weights.sparse @ matrix)
    product.eliminate_zeros()
    return AffineMap(product, weights(offset))


def _touching(rows: Sparse, columns: Bools) -> Bools:
    return abs(rows) @ columns > 0 if columns.any() else np.zeros(rows.shape[0], bool)


def complemented(x: Floats, columns: Bools) -> Floats:
    return np.where(columns, 1 - x, x)


def complemented_box(lower: Floats, upper: Floats, columns: Bools) -> tuple[Floats, Floats]:
    return np.where(columns, 1 - upper, lower), np.where(columns, 1 - lower, upper)


def restated(selection: Selection) -> tuple[Selection, Bools]:
    """Complement the columns that remove edges, as the heuristics expect columns to add them.

    Returns the new selection, and the columns that were complemented.
    """
    if not (columns := selection.term.weights.sparse.sum(axis=0) < 0).any():
        return selection, columns
    term, region, cost, required = selection
    signs = np.where(columns, -1.0, 1.0)

    def turned(affine: AffineMap) -> AffineMap:
        return AffineMap(sp.csr_array(affine.sparse @ sp.diags_array(signs)), affine(1.0 * columns))

    rows = turned(AffineMap(sp.csr_array(region.rows), -region.exact_limits))
    region = Region(rows.sparse, -rows.offset, region.free, region.monitor)
    term = replace(term, weights=turned(term.weights))
    return Selection(term, region, signs * cost, required), columns

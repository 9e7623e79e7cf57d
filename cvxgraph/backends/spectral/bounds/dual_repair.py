"""Repairing a dual solution, so that it bounds the columns which the box leaves open.

The dual bound is finite only if such a column gains nothing by moving to its open side. For a free
column, whose reduced cost must be exactly zero, no price can see to that. So the cut's dual matrix
Y is changed instead. The entry -d / 2 at an edge adds d to that edge's slope and to no other, and
the eigenvalues of the new Y say what it proves.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.certificates.duality import Lagrangian
from cvxgraph.backends.certificates.repair import least_change
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.problem.outcome import Dual
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals, lagrangian, reduced_costs
from cvxgraph.backends.spectral.model.extremes import Extremes
from cvxgraph.backends.spectral.model.functions import SpectralFunction
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.vectors import ROUNDING

_MOST_NODES = 3000  # for the eigenvalues of a dense Y
_ROUNDS = 10  # of changes to the multipliers of rows


def repaired_cuts(instance: SpectralInstance, cuts: list[Cut], dual: Dual) -> list[Cut] | None:
    """Return cuts that leave no gain on an open side of the box, under ``dual``'s multipliers."""
    polytope, spectral_terms = instance.rest.polytope, instance.spectral_terms
    amounts = dual.gains.epigraphs[0] + instance.coefficients
    movable = [k for k, cut in enumerate(cuts) if cut.matrix is not None and amounts[k] > 0]
    movable = [k for k in movable if spectral_terms[k].function.is_signed]
    if not movable:
        return None
    net = reduced_costs(instance, dual)
    below, above = np.isinf(polytope.lower), np.isinf(polytope.implied_upper)
    held = np.flatnonzero(instance.feeds & (below | above))
    wrong = np.where(np.where(net > 0, above, below), net, 0.0)[held]
    if not wrong.any():
        return None
    pairs = {k: _pairs(spectral_terms[k]) for k in movable}
    blocks = [
        amounts[k] * (edges @ spectral_terms[k].weights.sparse) for k, (_, edges) in pairs.items()
    ]
    rows = sp.csr_array(sp.vstack(blocks).T)[held]
    change = np.zeros(rows.shape[1])
    for _ in range(3):  # the least change is damped
        change -= least_change(rows, wrong + rows @ change)
    changes = np.split(change, np.cumsum([block.shape[0] for block in blocks])[:-1])
    cuts = list(cuts)
    for index, own in zip(movable, changes, strict=True):
        cuts[index] = _moved(spectral_terms[index], cuts[index], *pairs[index], own)
    return cuts if all(cut.offset < math.inf for cut in cuts) else None


def repaired_rows(instance: SpectralInstance, dual: Dual) -> list[Floats]:
    """Return the other terms' multipliers, repaired where their rows alone keep weights finite.

    Where rows of nonnegative entries, such as limits on degrees, hold a column without an upper
    bound, a higher multiplier on each of them removes its gain and harms no other column. They then
    fall again as far as their columns allow. Unlike the general repair, this needs no factor.
    """
    rest = instance.rest
    net, duals = reduced_costs(instance, dual), dual.term_duals[: len(rest.terms)]
    for index, term in enumerate(rest.terms):
        if not isinstance(term, LinearRows):
            continue
        rows = term.rows.sparse
        packs = np.flatnonzero((rows.minimum(0).sum(axis=1) == 0) & (rows.sum(axis=1) > 0))
        rows = sp.csr_array(rows[packs])
        loads, own = rows.sum(axis=0), duals[index][packs]
        is_open = np.isinf(rest.polytope.implied_upper) & (loads > 0)
        if not is_open.any():
            continue
        least, is_own = np.where(term.equal[packs], -np.inf, 0.0), is_open[rows.indices]
        for _ in range(_ROUNDS):
            needs = (net / np.where(is_open, loads, 1))[rows.indices]
            change = np.maximum.reduceat(np.where(is_own, needs, 0.0), rows.indptr[:-1])
            change = np.maximum(change, least - own)
            own, net = own + change, net - rows.T @ change
        duals[index] = duals[index].copy()
        duals[index][packs] = own + ROUNDING * np.abs(own).max()  # so rounding leaves no gain
    return duals


def ray(
    instance: SpectralInstance, x: Floats, cuts: list[Cut], duals: SpectralDuals
) -> Lagrangian | None:
    """Return multipliers that may prove infeasibility, if these come near to that."""
    kept = [k for k, other in enumerate(instance.rest.terms) if other.is_constraint]
    rest = Instance(instance.rest.polytope, terms=[instance.rest.terms[k] for k in kept])
    unpriced = [replace(term, coefficient=0.0) for term in instance.spectral_terms]
    bare = SpectralInstance(unpriced, rest)
    duals = duals._replace(terms=[duals.terms[k] for k in kept])
    dual = lagrangian(bare, x, cuts, duals).estimate()
    if dual.proven or not dual.bound < 0 or (repaired := repaired_cuts(bare, cuts, dual)) is None:
        return None
    return lagrangian(bare, x, repaired, duals._replace(prices=dual.prices))


def _pairs(term: SpectralTerm) -> tuple[Ints, Sparse]:
    """Return the entries of Y that lie on edges, and the edges of each: parallel ones share it."""
    low, high = np.sort([term.tail, term.head], axis=0)
    edges = np.flatnonzero(low != high)
    slots, pair = np.unique((low * term.size + high)[edges], return_inverse=True)
    return slots, sp.csr_array((np.ones(edges.size), (pair, edges)), shape=(slots.size, low.size))


def _moved(term: SpectralTerm, cut: Cut, slots: Ints, edges: Sparse, change: Floats) -> Cut:
    function, size = term.function, term.size
    assert cut.matrix is not None and isinstance(function, SpectralFunction)
    row, column = np.divmod(slots, size)
    half = sp.coo_array((-change / 2, (row, column)), shape=(size, size))
    matrix, update = cut.matrix, half + half.T
    if size <= _MOST_NODES:
        update, idle = update.toarray(), np.eye(size)
        # I plus the adjacency matrix has no slope on any edge, so it can restore the trace.
        idle[row, column] = idle[column, row] = 1
        if isinstance(function, Extremes) and not function.is_two_sided:
            excess, rate = (np.trace(term.nodes.gram(each)) for each in (update, idle - 1))
            update -= excess / (rate or math.inf) * idle
        scale, offset = function.bound(np.linalg.eigvalsh(term.nodes.dual(matrix() + update)))
    elif isinstance(function, Extremes) and function.is_two_sided and term.masses is None:
        # The lengths of the update's rows add up to at least its nuclear norm.
        lengths = np.bincount(np.r_[row, column], np.tile(change**2, 2)) ** 0.5 / 2
        scale = 1 / (1 + lengths.sum())
        offset = scale * (cut.offset - function.centre * change.sum() / size)
    else:
        return cut
    slope = cut.slope + change @ edges
    slope = np.where(np.abs(slope) > ROUNDING * np.abs(cut.slope), slope, 0)
    return Cut(scale * slope, offset, lambda: scale * (matrix() + update))

"""Scaling the dual matrix, so that its cut bounds the weights which the box leaves open.

A homogeneous function has a cut with any multiple of a cut's slope. For the log count of trees,

    phi(L)  =  phi(t L) - (n - 1) log t  <=  t <Y, L> + offset - (n - 1) log t.

With t the least ratio of a column's cost to its gain, no column gains by rising, and the bound is
finite. A column that has an upper bound sets t only if that makes the bound lower.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.problem.outcome import Dual
from cvxgraph.backends.spectral.bounds.duals import reduced_costs
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.linalg.vectors import ROUNDING, dot


def scaled_cuts(
    instance: SpectralInstance, x: Floats, cuts: list[Cut], dual: Dual
) -> list[Cut] | None:
    """Return the best multiples of the cuts under ``dual``'s multipliers, unless those are 1.

    A cut of degree 1 stays, since its multiples hold for no other offset.
    """
    box, terms = instance.rest.polytope, instance.spectral_terms
    movable = [k for k, term in enumerate(terms) if term.function.degree <= 0]
    if not movable or (instance.rest.cost is None and not instance.rest.terms):
        return None
    gain = np.sum([terms[k].weights.adjoint(dual.gains.weights[k]) for k in movable], axis=0)
    net = reduced_costs(instance, dual)
    # A column that costs nothing gains at every multiple.
    rising = np.flatnonzero((net > 0) & (gain > net) & np.isfinite(box.lower))
    rising = rising[np.argsort(factors := 1 - net[rising] / gain[rising])]
    # Up to the best multiple, the columns that would rise take less than the offset gives.
    taken = np.cumsum(gain[rising] * (box.upper[rising] - box.lower[rising]))
    given = dot(gain, x - np.where(np.isfinite(box.lower), box.lower, x))
    if (last := np.searchsorted(taken, given)) >= rising.size:
        return None
    factor = float(np.sort(factors)[last]) * (1 - ROUNDING)
    return [_times(terms[k], cut, factor) if k in movable else cut for k, cut in enumerate(cuts)]


def _times(term: SpectralTerm, cut: Cut, factor: float) -> Cut:
    function, matrix = term.function, cut.matrix
    stretch = math.pow(factor, 1 / (1 - function.degree))
    return Cut(
        factor * cut.slope,
        function.scaled(cut.offset, 1 / stretch, term.size),
        None if matrix is None else lambda: factor * matrix(),
        lambda tail, head: factor * cut.across(tail, head),
    )

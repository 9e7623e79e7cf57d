"""Mending the multipliers of rows, such as limits on degrees, that alone keep weights finite.

A column without an upper bound must gain nothing. Where rows of nonnegative entries hold it, a
higher multiplier on each of them sees to that, and harms no other column. Multipliers then fall
again as far as their columns allow. Unlike the general repair, this needs no factor.
"""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.problem.outcome import Dual
from cvxgraph.backends.spectral.bounds.bounds import reduced_costs
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.vectors import ROUNDING

_ROUNDS = 10


def covered(instance: SpectralInstance, dual: Dual) -> list[Floats]:
    """Return the terms' multipliers."""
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

"""Which scenarios ADMM works on. No bound rests on the choice, since sweeps measure them all.

A worst case, a tail or a set of limits binds in a few scenarios. The rest are left out for as long
as they are no worse than those that bind.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.terms import LinearRows, Term
from cvxgraph.backends.terms.composite import Cost
from cvxgraph.backends.terms.coupled import SumLargest
from cvxgraph.backends.terms.norms import Largest


class _Ranking(NamedTuple):
    """Each of the ``members`` enters one of the term's ``rows``. The ``binding`` largest bind."""

    term: Term
    binding: int
    members: Ints
    rows: Ints


class WorkingSet:
    def __init__(self, instance: GeodesicInstance) -> None:
        self.is_active: Bools = np.zeros(len(instance.blocks), dtype=bool)
        self.read(instance)

    def read(self, instance: GeodesicInstance) -> None:
        blocks, self._rankings = instance.blocks, []
        owner = np.full(instance.size, -1)
        for k, block in enumerate(blocks):
            owner[block.epigraph_columns] = k
        maps = [instance.polytope.budgets, *(term.rows.sparse for term in instance.terms)]
        owner[np.bincount(sp.vstack(maps, format="csr").indices, minlength=owner.size) != 1] = -1
        owner[instance.polytope.lower > 0] = -1
        if instance.cost is not None:
            owner[instance.cost != 0] = -1
        self._is_optional = np.zeros(len(blocks), dtype=bool)
        for term in instance.terms:
            entries = term.rows.sparse.tocoo()
            own = owner[entries.col] >= 0
            members, rows = owner[entries.col[own]], entries.row[own]
            if rows.size and np.bincount(rows).max() == 1 and (count := _binding(term)):
                self._rankings.append(_Ranking(term, count, members, rows))
                self._is_optional[members] = True

    def are_slack(self, x: Floats, reference: Floats) -> Bools:
        """Tell which scenarios fare better at x than those that bind at the reference."""
        is_slack = np.zeros(self.is_active.size, dtype=bool)
        for term, count, members, rows in self._rankings:
            level = np.sort(term.rows(reference)[rows])[-min(count, rows.size)]
            level = min(level, 0.0) if term.is_constraint else level
            is_slack[members] = term.rows(x)[rows] < level
        return is_slack

    def grow(self, x: Floats, likely: Bools | bool, multiple: int) -> Ints:
        """Add the scenarios that matter at x, whose epigraph variables are swept. Return them.

        Those that are ``likely`` to matter are added in any case, and near misses fill the new
        ones up to a ``multiple``.
        """
        is_new = ~self.is_active & (~self._is_optional | likely)
        for term, count, members, rows in self._rankings:
            values, is_active = term.rows(x)[rows], (self.is_active | is_new)[members]
            known, others = np.sort(values[is_active]), np.flatnonzero(~is_active)
            level = known[-count] if known.size >= count else -math.inf
            if term.is_constraint:
                level = min(level, 0.0)
            worse, taken = int((values[others] > level).sum()), int(is_new[members].sum())
            # The first few mend most of the others too.
            wanted = min(worse, max(count - known.size + 1, known.size // 2, 1))
            order = others[np.argsort(-values[others], kind="stable")]
            is_new[members[order[: wanted + -(wanted + taken) % multiple]]] = True
        self.is_active |= is_new
        return np.flatnonzero(is_new)


def _binding(term: Term) -> int:
    """Return how many of a term's rows surely bind, or 0 if all of them may."""
    if isinstance(term, Cost) and isinstance(term.function, SumLargest):
        return math.ceil(term.function.k)
    return int(isinstance(term, Largest) or (isinstance(term, LinearRows) and not term.equal.any()))

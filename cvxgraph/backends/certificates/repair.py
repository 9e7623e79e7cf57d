"""Restoring dual feasibility: multipliers near an iterate's whose dual function is finite.

    find v  such that  v lies in the domain of the conjugates, and
                       the reduced costs r = M v - cost favour no open side of the box.

Each Gauss-Newton step cancels the reduced costs that are wrong, by the least relative change in v,
where each multiplier counts by its share of the bound. A block of v that has met the boundary of
its cone moves along the tangent from then on. The result proves nothing by itself: the caller
checks it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.terms import Squares
from cvxgraph.linalg.factor import BREAKDOWNS, normal_solver
from cvxgraph.projections.polytope import Polytope

CANCELLED = 1e-12  # of the terms of a reduced cost: what rounding leaves of zero
_STEPS, _PATIENCE = 25, 4
_DAMPING = 1e-9  # Levenberg's, since there may be more equations than multipliers
VANISHED = 1e-7  # of a multiplier's size before a step


class Multipliers(NamedTuple):
    """Of the budgets, and of each term's rows."""

    prices: Floats
    terms: list[Floats]


class ReducedCosts:
    """``cone`` holds the directions in which x must gain nothing."""

    def __init__(self, instance: Instance, cone: Polytope) -> None:
        self._instance, self._cone = instance, cone
        parts = [instance.polytope.budgets, *(term.rows.sparse for term in instance.terms)]
        self._matrix = sp.csr_array(-sp.vstack(parts).T)
        self._magnitudes = abs(self._matrix)
        self._cost = np.zeros(instance.size) if instance.cost is None else instance.cost
        self._ends = np.cumsum([part.shape[0] for part in parts])
        self._block = np.arange(self._ends[-1])
        for term, first in zip(instance.terms, self._ends, strict=False):
            if term.blocks is not None:
                self._block[first : first + term.rows.size] = first + term.blocks

    @staticmethod
    def before_prices(instance: Instance, term_duals: list[Floats]) -> Floats:
        gain = np.zeros(instance.size) if instance.cost is None else -instance.cost
        for term, dual in zip(instance.terms, term_duals, strict=True):
            gain -= term.rows.adjoint(dual)
        return gain

    def __call__(self, multipliers: Multipliers) -> tuple[Floats, Floats]:
        """Return the reduced costs, and the size of the terms that each sums."""
        return self._at(np.concatenate([multipliers.prices, *multipliers.terms]))

    def repairs(self, multipliers: Multipliers, x: Floats) -> Iterator[Multipliers]:
        """Yield attempts. ``x`` tells how large the columns are.

        A cost's duals can lie on an edge of their set, where the projection undoes each step. So
        the second attempt moves only those of the constraints.
        """
        kinds = [True, *(term.is_constraint for term in self._instance.terms)]
        is_constraint = np.repeat(kinds, np.diff(self._ends, prepend=0))
        yield (repaired := self.repair(multipliers, x))
        if is_constraint.any() and not is_constraint.all():
            yield self.repair(multipliers, x, is_constraint)
        yield self._without_residue(repaired)

    def _without_residue(self, multipliers: Multipliers) -> Multipliers:
        """Zero the multipliers that only push a column towards an open side, unopposed.

        They must vanish exactly, as on the time at an unreached place, and steps only shrink them.
        A projection follows, unless it would merely spread a cost's rounding error over them again.
        """
        v = np.concatenate([multipliers.prices, *multipliers.terms])
        for _ in range(_PATIENCE):
            net, size = self._at(v)
            is_unopposed = np.abs(self._cone.clip(net)) > size / 2
            v[self._magnitudes.T @ is_unopposed > 0] = 0
        _, *zeroed = np.split(v, self._ends[:-1])
        prices, *terms = np.split(self._projected(v), self._ends[:-1])
        for k, (term, own) in enumerate(zip(self._instance.terms, zeroed, strict=True)):
            is_near = np.abs(own - terms[k]).sum() <= CANCELLED * np.abs(own).sum()
            terms[k] = own if is_near and not term.is_constraint else terms[k]
        return Multipliers(prices, terms)

    def repair(
        self, multipliers: Multipliers, x: Floats, movable: Bools | bool = True
    ) -> Multipliers:
        reach = self._magnitudes.T @ (np.abs(x) + 1e-3 * (np.abs(x).mean() or 1.0))
        v = np.concatenate([multipliers.prices, *multipliers.terms])
        normals, least, stalled = np.zeros(v.size), np.inf, 0
        for _ in range(_STEPS if v.size else 0):
            net, size = self._at(v)
            wrong = self._cone.clip(net)
            worst = (np.abs(wrong) / np.where(size > 0, size, 1)).max()
            least, stalled = min(least, worst), 0 if worst < 0.7 * least else stalled + 1
            if not worst > CANCELLED / 100 or stalled > _PATIENCE * (worst > CANCELLED):
                break
            try:
                moved = v + self._step(v, wrong, size, normals, reach, movable)
            except BREAKDOWNS:
                break
            moved[np.abs(moved) < VANISHED * np.abs(v)] = 0
            if not np.isfinite(moved).all():
                break
            v = self._projected(moved)
            normals = np.where(self._sizes(moved - v) > 0, moved - v, normals)
        prices, *terms = np.split(v, self._ends[:-1])
        return Multipliers(prices, terms)

    def _at(self, v: Floats) -> tuple[Floats, Floats]:
        size = self._magnitudes @ np.abs(v) + np.abs(self._cost)
        return self._matrix @ v - self._cost, self._cone.levelled(size)

    def _step(
        self,
        v: Floats,
        wrong: Floats,
        size: Floats,
        normals: Floats,
        reach: Floats,
        movable: Bools | bool,
    ) -> Floats:
        cone, scale = self._cone, self._sizes(v)
        is_free = np.isinf(cone.lower) & np.isinf(cone.upper) & (cone.blocks is None)
        columns = np.flatnonzero(is_free | (cone.levelled(np.abs(wrong)) > 0))
        # A multiplier at zero may be the only one that can help, so it moves too, if reluctantly.
        influence = self._magnitudes[columns].T @ (1 / np.where(size > 0, size, np.inf))[columns]
        scale = np.where(scale > 0, scale, 0.1 / np.where(influence > 0, influence, np.inf))
        scale /= np.sqrt(np.maximum(self._sizes(scale * reach), 1e-300))
        scale *= movable
        entries = normals, (self._block, np.arange(v.size))
        tangents = sp.csr_array(entries, shape=(v.size, v.size))
        tangents = tangents[np.unique(self._block[normals != 0])]
        rows = sp.csr_array(sp.vstack([self._matrix[columns], tangents]) @ sp.diags_array(scale))
        # Overshooting by a rounding error ends on the right side of an inequality.
        beyond = np.sign(wrong) * size * ~is_free * (CANCELLED / 100)
        target = np.r_[-(wrong + beyond)[columns], np.zeros(tangents.shape[0])]
        return scale * least_change(rows, target)

    def _sizes(self, v: Floats) -> Floats:
        return np.bincount(self._block, np.abs(v), v.size)[self._block]

    def _projected(self, v: Floats) -> Floats:
        prices, *duals = np.split(v, self._ends[:-1])
        prices = np.where(self._instance.polytope.equal, prices, np.maximum(prices, 0))
        pairs = zip(self._instance.terms, duals, strict=True)
        return np.concatenate([prices, *(term.nearest_dual(dual) for term, dual in pairs)])


def fitted_to_squares(instance: Instance, multipliers: Multipliers) -> Multipliers | None:
    """Give the squares of single entries their best duals, which leave nothing to repair.

    Under slight squares, a repair of all multipliers gives the better bound.
    """
    box, duals = instance.polytope, list(multipliers.terms)
    for index, term in enumerate(instance.terms):
        if isinstance(term, Squares) and np.diff((rows := term.rows).sparse.indptr).max() == 1:
            duals[index] = 2 * rows.offset
            gain = ReducedCosts.before_prices(instance, duals) - box.charges(multipliers.prices)
            curvature = 2 * rows.adjoint(np.ones(rows.size), np.square)
            best = gain / np.where(curvature > 0, curvature, np.inf)
            # Going a little too far ends on the right side of an open bound, despite rounding.
            sides = 1.0 * np.isinf(box.upper) - np.isinf(box.lower)
            best += CANCELLED * sides * np.abs(best).max()
            duals[index] = 2 * rows(box.clip(best))
            return multipliers._replace(terms=duals)
    return None


def least_change(rows: Sparse, target: Floats) -> Floats:
    """Return the shortest u that brings ``rows @ u`` nearest to ``target``."""
    norms = np.sqrt(rows.power(2).sum(axis=1))
    inverse = np.divide(1, norms, out=np.zeros(norms.size), where=norms > 0)
    transposed = sp.csr_array((sp.diags_array(inverse) @ rows).T)
    stacked = sp.vstack([transposed, sp.eye_array(norms.size)], format="csr")
    weights = np.r_[np.ones(rows.shape[1]), np.full(norms.size, _DAMPING)]
    return transposed @ normal_solver(stacked, weights)(inverse * target)

"""An instance with one block, restated with the weights themselves as its variables."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.problem import guess
from cvxgraph.projections.polytope import Polytope


@dataclass(frozen=True)
class WeightSpace:
    """The weights' own polytope and cost. No budget or cost falls as a weight rises.

    Under separable terms these do not apply, and x stays the variable.
    """

    polytope: Polytope
    cost: Floats | None
    instance: GeodesicInstance
    _inverse: Sparse | None

    @classmethod
    def accepts(cls, instance: GeodesicInstance) -> bool:
        """Tell whether each weight rises with a variable of its own, or is fixed."""
        polytope, cost = instance.polytope, instance.cost
        if len(instance.blocks) != 1 or not (block := instance.blocks[0]).gauge.is_norm:
            return False
        if block.epigraph_nodes.size:
            return False
        if (matrix := block.weights.matrix) is not None:
            uses = np.bincount(matrix.indices, minlength=instance.size)
            if (uses > 1).any() or (np.diff(matrix.indptr) > 1).any() or (matrix.data < 0).any():
                return False
        if instance.terms:
            return instance.separable_start is not None
        if not (polytope.is_packing or cls.can_top_up(instance)):
            return False
        if cost is not None and (cost < 0).any():
            return False
        if matrix is None:
            return True
        # An idle variable rests at its lower bound, which it must then have if it is charged.
        charged = polytope.budgets.sum(axis=0) + (0 if cost is None else cost) > 0
        return not (charged & np.isinf(polytope.lower)).any()

    @classmethod
    def is_one_distance(cls, instance: GeodesicInstance) -> bool:
        """Tell whether it maximises a distance that a sweep gives, under bounds and one budget."""
        if instance.terms or instance.cost is not None or instance.polytope.limits.size > 1:
            return False
        return cls.accepts(instance) and all(
            b.target is not None and b.is_swept for b in instance.blocks
        )

    @classmethod
    def of(cls, instance: GeodesicInstance) -> "WeightSpace":
        """Restate an instance that ``accepts`` has passed."""
        (block,), polytope, cost = instance.blocks, instance.polytope, instance.cost
        if instance.terms:
            return cls(polytope, cost, instance, None)
        inverse, budgets, rest = None, polytope.budgets, guess.least(polytope)
        if (matrix := block.weights.matrix) is not None:
            inverse = sp.csr_array(matrix.power(-1).T)
            budgets = sp.csr_array(budgets @ inverse)
            budgets.sort_indices()
            cost = None if cost is None else inverse.T @ cost

        lower, upper = block.weights.range(polytope.lower, polytope.upper)
        if lower.min() < 0:  # by rounding: the box holds the bound that keeps weights nonnegative
            lower, upper = np.maximum(lower, 0), np.maximum(upper, 0)
        limits = polytope.limits
        if inverse is not None or block.weights.offset.any():
            room = np.maximum(limits - polytope.budgets @ rest, 0)
            limits = room + budgets @ lower
        if not (used := np.diff(budgets.indptr) > 0).all():  # it charges idle variables only
            limits = np.where(used, limits, 1.0)
        own = Polytope(lower, upper, budgets, limits, np.zeros(limits.size, dtype=bool))
        return cls(own, cost, instance, inverse)

    @staticmethod
    def can_top_up(instance: GeodesicInstance) -> bool:
        """One budget that must be spent in full is a mere limit, since more weight never hurts."""
        polytope = instance.polytope
        is_one = polytope.limits.size == 1 and bool((polytope.budgets.data > 0).all())
        return is_one and instance.cost is None

    def design(self, weights: Floats) -> Floats:
        """Return the x that gives these weights."""
        original = self.instance.polytope
        if self.polytope.lower is original.lower:
            x = weights.copy()
        else:
            extra = weights - self.polytope.lower
            x = guess.least(original) + (extra if self._inverse is None else self._inverse @ extra)
            np.minimum(x, original.upper, out=x)
        return guess.nearest(original, x) if original.equal.any() else x

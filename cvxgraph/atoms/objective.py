"""What ``method="spectral"`` needs from an atom: its function, and the graph that it measures."""

import math
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.atoms.base import SolvedAtom, in_domain
from cvxgraph.backends.spectral.model.functions import Objective
from cvxgraph.runtime.threads import one_pool

if TYPE_CHECKING:  # it imports numba
    from cvxgraph.backends.spectral.model.instance import SpectralTerm

# cvxpy's own atoms and inequality, which are spectral terms where their matrix is a Laplacian. Its
# sums of eigenvalues and its lambda_min are built on lambda_max.
OF_MATRICES = cp.lambda_max, cp.sigma_max, cp.log_det, cp.tr_inv, cp.PSD


class ObjectiveAtom(SolvedAtom):
    """The atom's value is that of its function, times the function's sign."""

    function: Objective

    @property
    def unused(self) -> Bools | None:
        """Where a weight has no effect, so that its data need not be valid."""
        return None

    @property
    def vanishes(self) -> bool:
        """The value is 0 for all weights, and there is no spectral term."""
        return False

    @property
    def num_nodes(self) -> int:
        return int(self.spec.graph.num_nodes)

    @property
    def design_bytes(self) -> float:
        """The memory that ``method="spectral"`` needs for it, short of any factor."""
        return 250.0 * self.entries

    def term(self) -> "SpectralTerm":
        """Return it as a function of the atom's own argument, flattened in C order."""
        raise NotImplementedError

    def is_atom_convex(self) -> bool:
        return self.function.sign < 0

    def is_atom_concave(self) -> bool:
        return self.function.sign > 0

    def is_incr(self, idx: int) -> bool:
        return self.function.is_monotone and self.function.sign > 0

    def is_decr(self, idx: int) -> bool:
        return self.function.is_monotone and self.function.sign < 0

    def _domain(self) -> list[Any]:
        return [] if self.function.is_signed else super()._domain()

    @one_pool
    def _evaluate(self, value: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        from cvxgraph.backends.spectral.oracles.table import oracle_of

        if self.unused is not None:
            value = np.where(self.unused, 0, value)
        if np.isnan(value).any():
            return math.nan, None
        w = np.ravel(value).astype(float) if self.function.is_signed else in_domain(value)
        if w is None:
            return -self.function.sign * math.inf, None
        if self.vanishes:
            return 0.0, np.zeros(w.size)
        term, sign = self.term(), self.function.sign
        result, slope = oracle_of(term, None).at(term.weights(w), gradient=gradient)
        return 0.0 + sign * result, None if slope is None else sign * term.weights.adjoint(slope)

"""Restating a constraint on ``network_sum`` as one constraint for each agent.

    sum_i s_i <= b    becomes    s_i <= t_i  for each agent,    sum_i t_i == b

and likewise for an equation. The allocation t_i is a new variable of agent i.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse
from cvxgraph.adapter import internals
from cvxgraph.atoms import conic
from cvxgraph.atoms.consensus import NetworkSum
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.parts import Part, brief


def sums_in(item: Any) -> list[NetworkSum]:
    """Return the outermost network sums that have variables."""
    nodes = internals.subexpressions(item, stop_at=lambda node: isinstance(node, NetworkSum))
    return [node for node in nodes if isinstance(node, NetworkSum) and not node.is_constant()]


class SharedLimit:
    """A constraint that is affine in its ``sums``. ``total`` is b, flattened in C order."""

    def __init__(self, part: Part, sums: list[NetworkSum]) -> None:
        self.constraint = part.item
        if (difference := internals.as_difference(part.item)) is None:
            raise _refusal(part, "is a cone")
        expr, self._is_equation = difference
        stand_ins = {id(atom): cp.Variable(atom.shape) for atom in sums}
        with part.blamed():
            form = forms.read(internals.substitute(expr, stand_ins))
        atoms = {id(stand_ins[id(atom)]): atom for atom in sums}
        if form.atoms():
            raise _refusal(part, "is not linear")
        for key in form.parts.keys() - atoms.keys():
            raise _refusal(part, f"has {brief(form.parts[key][0])} outside the sum")
        if np.isnan(form.offset).any():
            raise ValueError(f"{part} has a limit of NaN")
        # An infinite limit becomes 0 <= 1, or 0 <= -1.
        self._is_finite = np.isfinite(form.offset)
        self.total = np.where(self._is_finite, -form.offset, -np.sign(form.offset))
        kept = sp.diags_array(1.0 * self._is_finite)
        self._terms = [(atoms[key], _operator(kept @ M)) for key, (_, M) in form.parts.items()]

    def local(self, node: int) -> tuple[cp.Variable, cp.Constraint]:
        """Return an agent's allocation, and the constraint that keeps its share within that."""
        allocation = cp.Variable(self.total.size)
        first, *others = (apply(conic.flat(atom.args[node])) for atom, apply in self._terms)
        share = sum(others, first)
        return allocation, share == allocation if self._is_equation else share <= allocation

    def dual(self, prices: Floats) -> Any:
        prices = self._is_finite * (prices if self._is_equation else np.maximum(prices, 0))
        return prices.reshape(self.constraint.shape) if self.constraint.shape else prices.item()


def _operator(matrix: Sparse) -> Any:
    """Return the product with a matrix as a function. That with a diagonal one stays entrywise."""
    diagonal = matrix.diagonal()
    if matrix.shape[0] != matrix.shape[1] or matrix.count_nonzero() > np.count_nonzero(diagonal):
        return cp.Constant(matrix).__matmul__
    factors = cp.Constant(diagonal)
    return (lambda v: v) if (diagonal == 1).all() else (lambda v: cp.multiply(factors, v))


def _refusal(part: Part, fault: str) -> StructureError:
    return StructureError(
        f"consensus_admm takes a linear constraint on network_sum with a constant limit, but "
        f"{part} {fault}. Use a variable of one agent, subtracted from that agent's share, to "
        "stand for the sum or for its limit."
    )

"""A design problem without its graph atoms, as plain arrays.

maximise    constant - cost @ x - sum over terms of g(A x + b)
subject to  x in the polytope
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints

if TYPE_CHECKING:  # they import numba
    from cvxgraph.backends.terms import Assessment, Term
    from cvxgraph.backends.terms.separable.prox import Separable
    from cvxgraph.projections.polytope import Polytope


class Compiled(NamedTuple):
    """The user's own expressions behind the compiled rows, which judge points and directions.

    Those rows have helper columns, which an iterate satisfies only in the limit. ``cost`` and
    ``constant`` are the instance's own, without what the compiled objective added.
    """

    assess: Callable[[Floats], "Assessment"]
    recession: Callable[[Floats, Floats], "Assessment"]
    cost: Floats | None
    constant: float


@dataclass(frozen=True)
class Instance:
    polytope: "Polytope"
    cost: Floats | None = None
    constant: float = 0.0
    terms: list["Term"] = field(default_factory=list)
    compiled: Compiled | None = None

    @property
    def own_cost(self) -> Floats | None:
        return (self.compiled or self).cost

    @property
    def size(self) -> int:
        return self.polytope.lower.size

    @cached_property
    def has_general_constraints(self) -> bool:
        """A bound may stay infinite: there is more here than a finite box and budgets."""
        box = np.isfinite(self.polytope.lower) & np.isfinite(self.polytope.implied_upper)
        return bool(self.terms) or not box.all()

    @cached_property
    def separable(self) -> "Separable | None":
        """The same constraints and costs, if every term is a sum over single variables."""
        from cvxgraph.backends.terms.separable.prox import Separable

        return Separable.of(self.polytope, self.cost, self.terms) if self.terms else None

    def cells(self) -> Ints | None:
        """If x lies on a grid, return each cell's entry, or ``size`` for a cell without one."""
        return None

    def layout(self) -> tuple[Any, ...]:
        """Return what two instances must share for one's state to suit the other."""
        terms = [(type(term), term.rows.size) for term in self.terms]
        return self.size, self.polytope.equal.tobytes(), terms

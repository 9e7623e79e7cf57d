"""A design problem without its graph atoms, as plain arrays.

maximise    constant - cost @ x - sum over terms of g(A x + b)
subject to  x in the polytope
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.shared.terms import Assessment, Term
from cvxgraph.linalg.polytope import Polytope


@dataclass(frozen=True)
class Instance:
    """``assess_compiled`` judges x by the user's own expressions behind the compiled rows.

    Those rows have helper variables, which an iterate satisfies only in the limit.
    """

    polytope: Polytope
    cost: Floats | None = None
    constant: float = 0.0
    terms: list[Term] = field(default_factory=list)
    assess_compiled: Callable[[Floats], Assessment] | None = None

    @property
    def size(self) -> int:
        return self.polytope.lower.size

    @cached_property
    def is_open(self) -> bool:
        """A bound may stay infinite: there is more here than a finite box and budgets."""
        box = np.isfinite(self.polytope.lower) & np.isfinite(self.polytope.implied_upper)
        return bool(self.terms) or not box.all()

    def layout(self) -> tuple[Any, ...]:
        """Return what two instances must share for one's state to suit the other."""
        terms = [(type(term), term.rows.size) for term in self.terms]
        return self.size, self.polytope.equal.tobytes(), terms

"""Further constraints and costs g(A x + b), each with a proximal step, a conjugate and cones.

``scalars`` and ``coupled`` hold the user's convex functions, which ``Cost`` and ``Limit`` apply.
"""

from cvxgraph.backends.terms.base import Assessment, Term
from cvxgraph.backends.terms.composite import Cost, Limit
from cvxgraph.backends.terms.conic import Cones, LinearRows
from cvxgraph.backends.terms.functions import Elementwise, Function, Separated
from cvxgraph.backends.terms.norms import Largest, NormBall, NormCost, Squares

__all__ = [
    "Assessment",
    "Cones",
    "Cost",
    "Elementwise",
    "Function",
    "Largest",
    "Limit",
    "LinearRows",
    "NormBall",
    "NormCost",
    "Separated",
    "Squares",
    "Term",
]

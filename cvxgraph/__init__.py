"""Graph design in cvxpy. Importing the package registers its solve methods.

The public interface is the names below and the module ``cvxgraph.plot``. Every other module is
private, and may change in any release.
"""

from cvxgraph.atoms.geodesic import geodesic_distance
from cvxgraph.atoms.gradient import gradient_cone, gradient_cost, gradient_norm
from cvxgraph.atoms.metric import anisotropic_lmi, metric_bounds, metric_norm, metric_variable
from cvxgraph.builders import gdmp_problem
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.grid import Grid
from cvxgraph.paths import geodesic
from cvxgraph.routing import registry as _registry
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.registry import explain

__version__ = "0.1.0"

__all__ = [
    "Graph",
    "Grid",
    "StructureError",
    "anisotropic_lmi",
    "explain",
    "gdmp_problem",
    "geodesic",
    "geodesic_distance",
    "gradient_cone",
    "gradient_cost",
    "gradient_norm",
    "metric_bounds",
    "metric_norm",
    "metric_variable",
]

_registry.register()

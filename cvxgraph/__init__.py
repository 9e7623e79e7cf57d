"""Graph design in cvxpy. Importing the package registers its solve methods.

The public interface is the names below and the module ``cvxgraph.plot``. Every other module is
private, and may change in any release.
"""

from cvxgraph import _former_names
from cvxgraph.agents import solve_agents
from cvxgraph.atoms.arrival import arrival_time
from cvxgraph.atoms.consensus import consensus, network_sum
from cvxgraph.atoms.geodesic import geodesic_distance
from cvxgraph.atoms.gradient import gradient_cone, gradient_cost, gradient_norm
from cvxgraph.atoms.metric import anisotropic_lmi, metric_bounds, metric_norm, metric_variable
from cvxgraph.atoms.mixing import mixing_rate
from cvxgraph.atoms.resistance import effective_resistance, total_effective_resistance
from cvxgraph.atoms.spectral import (
    algebraic_connectivity,
    degrees,
    laplacian,
    log_spanning_trees,
)
from cvxgraph.atoms.transport import transport_cost
from cvxgraph.atoms.travel import total_travel_cost
from cvxgraph.builders import formation_problem, gdmp_problem
from cvxgraph.circuits import circuit
from cvxgraph.designs import consensus_design_problem, design_consensus
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.grid import Grid
from cvxgraph.online import OnlineFormation
from cvxgraph.paths import geodesic
from cvxgraph.routing import registry as _registry
from cvxgraph.routing.choice import explain
from cvxgraph.routing.errors import StructureError

__version__ = "0.2.0"

__all__ = [
    "Graph",
    "Grid",
    "OnlineFormation",
    "StructureError",
    "algebraic_connectivity",
    "anisotropic_lmi",
    "arrival_time",
    "circuit",
    "consensus",
    "consensus_design_problem",
    "degrees",
    "design_consensus",
    "effective_resistance",
    "explain",
    "formation_problem",
    "gdmp_problem",
    "geodesic",
    "geodesic_distance",
    "gradient_cone",
    "gradient_cost",
    "gradient_norm",
    "laplacian",
    "log_spanning_trees",
    "metric_bounds",
    "metric_norm",
    "metric_variable",
    "mixing_rate",
    "network_sum",
    "solve_agents",
    "total_effective_resistance",
    "total_travel_cost",
    "transport_cost",
]

_former_names.install()
_registry.register()

"""The table of solve methods. ``method="cvxgraph"`` takes the first that fits."""

import importlib
from collections.abc import Callable
from typing import Any

from cvxgraph.atoms.arrival import ArrivalTime
from cvxgraph.atoms.consensus import Disagreement, NetworkSum
from cvxgraph.atoms.flow_cost import FlowCost
from cvxgraph.atoms.gradient import GradientCost, GradientNorm
from cvxgraph.atoms.metric import Bordered
from cvxgraph.atoms.objective import OF_MATRICES, ObjectiveAtom
from cvxgraph.atoms.spectral import Incidence
from cvxgraph.backends.consensus.settings import ConsensusOptions
from cvxgraph.backends.options import Options, RankOptions, SearchOptions
from cvxgraph.routing.contract import Family, Method
from cvxgraph.routing.online.options import OnlineOptions
from cvxgraph.routing.together import failing_together


def _lazy(path: str) -> Callable[..., Any]:
    """Name a function that is imported on its first call, since numba takes a second to load."""
    module, _, name = f"cvxgraph.routing.{path}".rpartition(".")
    return lambda *args: getattr(importlib.import_module(module), name)(*args)


_FIELD_ATOMS = FlowCost, ArrivalTime, GradientNorm, GradientCost, Bordered
_AGENT_ATOMS = Disagreement, NetworkSum
_CONSENSUS = Family("consensus_admm", _AGENT_ATOMS, _lazy("consensus.methods.read"), True)
_SPECTRAL = Family(
    "spectral", (ObjectiveAtom, Incidence, *OF_MATRICES), _lazy("spectral.methods.read")
)
_GEODESIC = Family("gdmp_admm", _FIELD_ATOMS, _lazy("geodesic.methods.read"))
_INTEGER = Family("gdmp_integer", _FIELD_ATOMS, _lazy("geodesic.integer.read"), needs_integers=True)
_ONLINE = Family("online_primal_dual", (), _lazy("online.methods.read"))

METHODS = (
    Method(
        *("consensus_admm", ConsensusOptions, _CONSENSUS, _lazy("consensus.methods.solve")),
        reason="each term and constraint is one agent's, but for consensus and shared limits.",
        guard=failing_together,
    ),
    Method(
        *("spectral", SearchOptions, _SPECTRAL, _lazy("spectral.methods.solve")),
        reason="it designs a graph for a spectral quantity.",
    ),
    Method(
        *("gdmp_flow", Options, _GEODESIC, _lazy("geodesic.methods.by_flow")),
        accepts=_lazy("geodesic.fit.flow_obstacle"),
        reason="it is one distance on a graph, under bounds and one budget.",
        is_finite=True,
    ),
    Method(
        *("gdmp_admm", RankOptions, _GEODESIC, _lazy("geodesic.methods.by_admm")),
        reason="it is a geodesic problem.",
        guard=failing_together,
    ),
    Method(
        *("gdmp_subgradient", Options, _GEODESIC, _lazy("geodesic.methods.by_subgradient")),
        accepts=_lazy("geodesic.fit.obstacle"),
    ),
    Method(
        *("gdmp_integer", SearchOptions, _INTEGER, _lazy("geodesic.integer.solve")),
        reason="it is a geodesic problem with integers to choose.",
        automatic_options=_lazy("geodesic.integer.automatic_options"),
        capped=_lazy("geodesic.integer.capped"),
    ),
    Method("online_primal_dual", OnlineOptions, _ONLINE, _lazy("online.methods.solve")),
)

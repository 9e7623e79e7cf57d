"""The names that released pickles hold, kept importable wherever the code has gone since.

A pickle refers to a class or a function by its module and name. Each such pair of any release is
listed here. Where a listed module is gone, an empty one takes its place, and where a module lacks
a listed name, the name is looked up here.

- After moving or renaming something in ``LIVE``, add its new home to ``MOVED``. If its attributes
  change, give it a default or a ``__setstate__`` that reads the old ones.
- What is in ``INERT`` may move or go freely. If a class stays under the same name in the same
  module, pickle will use it, so it must keep a ``__dict__`` and have no ``__setstate__``.
"""

import enum
import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# What must work once it is opened. The functions are conic forms, which a problem holds in its
# cache once cvxpy has compiled it.
LIVE = {
    "cvxgraph.domains.graph": "Graph",
    "cvxgraph.domains.grid": "Grid",
    "cvxgraph.online": "OnlineFormation",
    # Problems
    "cvxgraph.atoms.consensus": "Disagreement _disagreement_form",
    "cvxgraph.atoms.geodesic": (
        "Route GeodesicDistance EuclideanDistance MetricDistance PowerDistance _conic_form"
    ),
    "cvxgraph.atoms.gradient": (
        "Gradient GradientNorm EuclideanGradientNorm GradientCost PowerGradientCost "
        "_norm_form _cost_form"
    ),
    "cvxgraph.atoms.metric": "Bordered NuclearNorms _bordered_form _nuclear_form",
    "cvxgraph.atoms.mixing": "MixingRate _conic_form",
    "cvxgraph.atoms.resistance": "Terminals EffectiveResistance _conic_form",
    "cvxgraph.atoms.spectral": (
        "Edges Connectivity LogTrees Resistance _connectivity_form _trees_form _resistance_form"
    ),
    "cvxgraph.atoms.transport": (
        "Transport TransportCost EuclideanTransport PowerTransport _transport_form"
    ),
    "cvxgraph.atoms.travel": "Trips TravelCost EuclideanTravel _travel_form",
    "cvxgraph.linalg.affine": "AffineMap",
    # Reports and other results
    "cvxgraph.agents": "AgentsResult",
    "cvxgraph.backends.consensus.design": "ConsensusDesign",
    "cvxgraph.backends.consensus.progress": "ConsensusReport Round",
    "cvxgraph.backends.report": "Report Progress",
    "cvxgraph.circuits": "Circuit",
    "cvxgraph.paths": "Geodesic",
    "cvxgraph.routing.choice": "Explanation",
    "cvxgraph.routing.registry": "Explanation",
}

# As in "cvxgraph.old.module.Name": "cvxgraph.new.module.NewName".
MOVED: dict[str, str] = {
    "cvxgraph.atoms.mixing._conic_form": "cvxgraph.atoms.spectral.eigenvalue_form",
    "cvxgraph.atoms.spectral._connectivity_form": "cvxgraph.atoms.spectral.eigenvalue_form",
    "cvxgraph.routing.registry.Explanation": "cvxgraph.routing.choice.Explanation",
}

# The insides of a game in format 1. Only their attributes are read, to make plain data of them.
INERT = {
    "cvxgraph.backends.online.game": "Game",
    "cvxgraph.backends.online.gauges": "Connectivity Trees Resistance",
    "cvxgraph.backends.online.inverse": "DenseInverse SparseInverse",
    "cvxgraph.backends.online.network": "EdgeList",
    "cvxgraph.backends.online.policies": (
        "Past Quantile PacedThreshold PacedForecast ExactGain FixedThreshold RisingThreshold"
    ),
    "cvxgraph.backends.online.ranking": "_ByGain _ByLowSpectrum",
    "cvxgraph.backends.online.rules": "Rules",
    "cvxgraph.backends.online.theta": "Theta",
    "cvxgraph.backends.spectral.instance": "Kind",
}

_LISTED = [*LIVE, *INERT]
_PACKAGES = {name.rsplit(".", up)[0] for name in _LISTED for up in range(1, name.count("."))}


class StandIn:
    """Holds the attributes that pickle gives it, and does nothing."""


class KindStandIn(enum.StrEnum):
    CONNECTIVITY = "algebraic_connectivity"
    TREES = "log_spanning_trees"
    RESISTANCE = "total_effective_resistance"


def _former(module: str, name: str) -> Any:
    if (home := MOVED.get(f"{module}.{name}")) is not None:
        module, _, name = home.rpartition(".")
        return getattr(importlib.import_module(module), name)
    if name in INERT.get(module, "").split():
        return KindStandIn if name == "Kind" else StandIn
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _furnish(module: ModuleType) -> None:
    vars(module).setdefault("__getattr__", partial(_former, module.__name__))


class _Loader:
    """Runs a module's own loader, if the module still exists, and then adds its former names."""

    def __init__(self, own: Any = None) -> None:
        self._own = own

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return None if self._own is None else self._own.create_module(spec)

    def exec_module(self, module: Any) -> None:
        if self._own is not None:
            module.__loader__ = module.__spec__.loader = self._own
            self._own.exec_module(module)
        _furnish(module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)


class _Finder:
    """It answers for the listed modules and their packages only."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> Any:
        if name not in _LISTED and name not in _PACKAGES:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                if spec.loader is not None:  # else it is a folder that only old caches keep alive
                    spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
                return spec
        return ModuleSpec(name, _Loader(), is_package=name in _PACKAGES)  # type: ignore[arg-type]


def install() -> None:
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
    for name in filter(sys.modules.__contains__, _LISTED):
        _furnish(sys.modules[name])

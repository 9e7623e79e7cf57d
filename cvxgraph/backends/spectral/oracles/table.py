"""Which oracle evaluates which objective."""

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral.model import functions
from cvxgraph.backends.spectral.model.extremes import Extremes
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles.circuit import CircuitOracle
from cvxgraph.backends.spectral.oracles.oracle import Oracle
from cvxgraph.backends.spectral.oracles.signed import ExtremesOracle, SignedOracle

ORACLES: dict[type[functions.Objective], type[Oracle]] = {
    functions.Connectivity: Oracle,
    functions.LogTrees: Oracle,
    functions.Resistance: Oracle,
    functions.SignedLogTrees: SignedOracle,
    functions.SignedResistance: SignedOracle,
    functions.PairResistance: CircuitOracle,
    Extremes: ExtremesOracle,
}


def oracle_of(term: SpectralTerm, floor: Floats | None) -> Oracle:
    return ORACLES[type(term.function)].of(term, floor)


def oracles_of(instance: SpectralInstance) -> list[Oracle]:
    box = instance.rest.polytope.lower, instance.rest.polytope.upper
    return [oracle_of(term, term.weights.range(*box)[0]) for term in instance.spectral_terms]

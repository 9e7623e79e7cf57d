"""The oracle of an effective resistance: its cuts are Dirichlet's, and its values Thomson's."""

from typing import Any

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles.circuit import EXACT, Network
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample


class CircuitOracle(Oracle):
    """Its ``pattern`` is a ``Network``, and its factors are ``Currents``."""

    pattern: Any

    def __init__(self, term: SpectralTerm, floor: Floats | None) -> None:
        self.function, self.smoothing, self.accuracy = term.function, None, 1e-4
        self.pattern = Network(term.size, term.tail, term.head, term.cells)
        self.may_disconnect = floor is None or self.pattern.components(floor)[0] > 1

    def factor(self, weights: Floats) -> Any:
        if self.may_disconnect and self.pattern.components(weights)[0] > 1:
            return None
        return self.pattern.solve(weights, self.accuracy)

    def value(self, factor: Any, margin: float = EXACT) -> float:
        return self.function.disconnected if factor is None else -factor.proven(margin).power

    def error(self, factor: Any, value: float) -> float:
        """A flow's power is a sum of positive terms, in which nothing cancels."""
        return 0.0

    def sample(self, weights: Floats) -> Sample | None:
        if (currents := self.factor(weights)) is None:
            return None
        resistance, slope = currents.dirichlet()
        return Sample(currents, -resistance, -resistance, slope, Cut(slope, -2 * resistance))

    def at(self, weights: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        if self.pattern.components(weights)[0] > 1:
            return self.function.disconnected, None
        flow = self.pattern.solve(weights, EXACT).proven(EXACT)
        return -flow.power, flow.driven.dirichlet()[1] if gradient else None

"""What every spectral engine starts from."""

import math
from typing import NamedTuple

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral.bounds.certifier import Certifier
from cvxgraph.backends.spectral.oracles.oracle import Oracle, Sample


class Start(NamedTuple):
    """Every graph is connected at ``centre``. A ``guess`` is a point that may be better.

    The projected gradient method ends with a proof after ``max_steps``.
    """

    oracles: list[Oracle]
    certifier: Certifier
    centre: Floats
    guess: Floats | None = None
    max_steps: float = math.inf

    def sampled(self, *, roughly: bool = False) -> tuple[Floats, list[Sample]]:
        """Return a first iterate, and a sample of each spectral term there."""
        x, samples, instance = self.centre.copy(), [], self.certifier.incumbent.spectral
        if self.guess is not None:
            x += (1 - 1e-4) * (self.guess - x)  # stays connected
        for term, oracle in zip(instance.spectral_terms, self.oracles, strict=True):
            measure = oracle.estimate if roughly else oracle.sample
            if (sample := measure(term.weights_at(x))) is None:
                raise FloatingPointError(
                    "the weights span too many decades: the graph is connected only in name"
                )
            samples.append(sample)
        return x, samples

"""What the spectral engines share: their start, and the penalties of further rows."""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.engines.row_penalties import RowPenalties
from cvxgraph.backends.spectral.bounds.certifier import Certifier
from cvxgraph.backends.spectral.oracles.oracle import Oracle, Sample
from cvxgraph.linalg.affine import AffineMap, Stack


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


def inherited_penalties(
    known: list[Sparse], penalties: Floats, further: list[Sparse], blocks: list[Ints | None]
) -> list[Floats]:
    """Return penalties for the columns and for each of ``further``, from those of known rows."""
    maps = [AffineMap(matrix, np.zeros(matrix.shape[0])) for matrix in (*known, *further)]
    maps.insert(len(known), AffineMap(None, np.zeros(known[0].shape[1])))
    stack = Stack(maps)
    parts = stack.spans[len(known) :]
    fitted = RowPenalties(parts, [None, *blocks], np.zeros(stack.size)).fit(stack, penalties)
    return [fitted[part] for part in parts]

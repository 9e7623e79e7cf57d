"""The latest refused edges, scored under the current graph, against which an offer is ranked.

Scores change only when an edge is accepted, and then all of them are updated at once.
"""

from abc import ABC, abstractmethod

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.marginal import ConnectivityGain, MarginalGain, SmoothGain
from cvxgraph.backends.online.tuning import TUNING

TIE = 1e-9  # relative: rounding must not order edges that a symmetry makes equal


class Ranking(ABC):
    """A ring buffer of refused edges. The offer being ranked sits in its one spare slot."""

    def __init__(self, capacity: int) -> None:
        self._slots = capacity + 1
        self._refused = 0
        self._ends = np.zeros((self._slots, 2), dtype=np.int64)
        self._weights, self._scores = np.zeros((2, self._slots))

    def quantile(self, edge: Edge) -> float:
        """Return ``(g + 1/2) / (N + 1)``, where g of the N edges kept score higher."""
        slot, used = self._refused % self._slots, self._used
        self._ends[slot], self._weights[slot] = edge[:2], edge.weight
        self._score(slot, edge)
        higher = np.count_nonzero(self._scores[:used] > self._scores[slot] * (1 + TIE))
        return (int(higher) + 0.5) / used

    def refuse(self) -> None:
        """Keep the edge that was ranked last."""
        self._refused += 1

    def resume(self, kept: EdgeList, share_left: float, distances: Floats | None) -> None:
        """Fill a new buffer with refused edges, oldest first, and what was known of them."""
        self._refused = len(kept)
        self._ends[: len(kept)], self._weights[: len(kept)] = kept.ends, kept.weights

    def distances(self) -> Floats | None:
        """Return what is costly to find again: a column for each edge kept, oldest first."""
        return None

    @abstractmethod
    def accept(self, edge: Edge, share_left: float) -> None:
        """Add the edge to the graph, which leaves this share of the budget."""

    @abstractmethod
    def _score(self, slot: int, edge: Edge) -> None:
        """Score the edge afresh."""

    @property
    def _used(self) -> int:
        return min(self._refused + 1, self._slots)


class _ByGain(Ranking):
    """Exact gains. A rank-one change of the graph updates them with two solves in all."""

    def __init__(self, capacity: int, marginal: SmoothGain) -> None:
        super().__init__(capacity)
        self._marginal = marginal
        self._distances = np.zeros((2, self._slots))  # resistance, and squared biharmonic
        self._errors = np.zeros((2, self._slots))  # their rounding errors, over epsilon

    def accept(self, edge: Edge, share_left: float) -> None:
        step = self._marginal.inverse.step(edge)
        along, across = self._project(step), self._project(self._marginal.inverse.apply(step))
        self._marginal.add(edge)

        distances, errors = self._distances[:, : self._used], self._errors[:, : self._used]
        square = along**2 * (step @ step)
        errors += distances
        errors[1] += square
        distances[0] -= along**2
        distances[1] += square - 2 * along * across
        for slot in np.flatnonzero(
            (errors > TUNING.most_score_error * distances).any(axis=0)
        ).tolist():
            tail, head = self._ends[slot]
            self._score(slot, Edge(tail, head, self._weights[slot]))
        self._scores[: self._used] = self._marginal.gain(*distances)

    def resume(self, kept: EdgeList, share_left: float, distances: Floats | None) -> None:
        super().resume(kept, share_left, distances)
        count = len(kept)
        if distances is None or distances.shape != (4, count):
            for slot, edge in enumerate(kept):
                self._score(slot, edge)
        else:
            self._distances[:, :count], self._errors[:, :count] = distances[:2], distances[2:]
            self._scores[:count] = self._marginal.gain(*distances[:2])

    def distances(self) -> Floats:
        slots = np.arange(self._refused - self._used + 1, self._refused) % self._slots
        return np.r_[self._distances[:, slots], self._errors[:, slots]]

    def _score(self, slot: int, edge: Edge) -> None:
        self._distances[:, slot], self._errors[:, slot] = self._marginal.distances(edge), 0.0
        self._scores[slot] = self._marginal.gain(*self._distances[:, slot])

    def _project(self, vector: Floats) -> Floats:
        tail, head = self._ends[: self._used].T
        return np.sqrt(self._weights[: self._used]) * (vector[tail] - vector[head])


class _ByLowSpectrum(Ranking):
    """The decrease in ``sum(1 / (eigenvalue - shift))`` over the lowest eigenvalues.

    The exact gain in the second eigenvalue is capped by the third, so it ignores what later edges
    could build on. The shift rises from half the second eigenvalue towards all of it as the budget
    runs out, which narrows the attention to that eigenvalue alone.
    """

    def __init__(self, capacity: int, marginal: ConnectivityGain) -> None:
        super().__init__(capacity)
        self._marginal = marginal
        self._share_left = 1.0

    def accept(self, edge: Edge, share_left: float) -> None:
        self._marginal.add(edge)
        self._share_left = share_left
        self._scores[: self._used] = self._decrease(slice(self._used))

    def resume(self, kept: EdgeList, share_left: float, distances: Floats | None) -> None:
        super().resume(kept, share_left, distances)
        self._share_left = share_left
        if count := len(kept):
            self._scores[:count] = self._decrease(slice(count))

    def _score(self, slot: int, edge: Edge) -> None:
        self._scores[slot] = self._decrease(slot)

    def _decrease(self, slots: int | slice) -> Floats:
        values, vectors = self._marginal.spectrum
        inverse_gaps = 1 / (values - values[0] * (1 - self._share_left / 2))
        ends: Ints = self._ends[slots]
        squares = np.square(vectors[ends[..., 0]] - vectors[ends[..., 1]])
        weights = self._weights[slots]
        return weights * (squares @ inverse_gaps**2) / (1 + weights * (squares @ inverse_gaps))


def ranking_for(marginal: MarginalGain, capacity: int) -> Ranking:
    if isinstance(marginal, ConnectivityGain):
        return _ByLowSpectrum(capacity, marginal)
    assert isinstance(marginal, SmoothGain)
    return _ByGain(capacity, marginal)

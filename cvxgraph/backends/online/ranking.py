"""The latest refused edges, scored under the current graph, against which an offer is ranked.

Scores change only when an edge is accepted, and then all of them are updated at once.
"""

from abc import ABC, abstractmethod

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.marginal import Electrical, MarginalGain, Secular

TIE = 1e-9  # relative: rounding must not order edges that a symmetry makes equal
_MOST_WEAR = 1e5  # rounding errors that a score may gather, in units of its last place


class Ranking(ABC):
    """A ring of refused edges. The offer being ranked sits in its one spare slot."""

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

    def resume(self, kept: EdgeList, share_left: float, measures: Floats | None) -> None:
        """Fill a new ring with refused edges, oldest first, and what was known of them."""
        self._refused = len(kept)
        self._ends[: len(kept)], self._weights[: len(kept)] = kept.ends, kept.weights

    def measures(self) -> Floats | None:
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

    def __init__(self, capacity: int, marginal: Electrical) -> None:
        super().__init__(capacity)
        self._marginal = marginal
        self._measures = np.zeros((2, self._slots))  # resistances and spreads
        self._wear = np.zeros((2, self._slots))  # the sizes of all that was added to them

    def accept(self, edge: Edge, share_left: float) -> None:
        step = self._marginal.inverse.step(edge)
        along, across = self._project(step), self._project(self._marginal.inverse.apply(step))
        self._marginal.add(edge)

        measures, wear = self._measures[:, : self._used], self._wear[:, : self._used]
        square = along**2 * (step @ step)
        wear += measures
        wear[1] += square
        measures[0] -= along**2
        measures[1] += square - 2 * along * across
        for slot in np.flatnonzero((wear > _MOST_WEAR * measures).any(axis=0)).tolist():
            tail, head = self._ends[slot]
            self._score(slot, Edge(tail, head, self._weights[slot]))
        self._scores[: self._used] = self._marginal.gain(*measures)

    def resume(self, kept: EdgeList, share_left: float, measures: Floats | None) -> None:
        super().resume(kept, share_left, measures)
        count = len(kept)
        if measures is None or measures.shape != (4, count):
            for slot, edge in enumerate(kept):
                self._score(slot, edge)
        else:
            self._measures[:, :count], self._wear[:, :count] = measures[:2], measures[2:]
            self._scores[:count] = self._marginal.gain(*measures[:2])

    def measures(self) -> Floats:
        slots = np.arange(self._refused - self._used + 1, self._refused) % self._slots
        return np.r_[self._measures[:, slots], self._wear[:, slots]]

    def _score(self, slot: int, edge: Edge) -> None:
        self._measures[:, slot], self._wear[:, slot] = self._marginal.measure(edge), 0.0
        self._scores[slot] = self._marginal.gain(*self._measures[:, slot])

    def _project(self, vector: Floats) -> Floats:
        tail, head = self._ends[: self._used].T
        return np.sqrt(self._weights[: self._used]) * (vector[tail] - vector[head])


class _ByLowSpectrum(Ranking):
    """The fall in ``sum(1 / (eigenvalue - shift))`` over the lowest eigenvalues.

    The exact gain in the second eigenvalue is capped by the third, so it ignores what later edges
    could build on. The shift rises from half the second eigenvalue towards all of it as the budget
    runs out, which narrows the attention to that eigenvalue alone.
    """

    def __init__(self, capacity: int, marginal: Secular) -> None:
        super().__init__(capacity)
        self._marginal = marginal
        self._share_left = 1.0

    def accept(self, edge: Edge, share_left: float) -> None:
        self._marginal.add(edge)
        self._share_left = share_left
        self._scores[: self._used] = self._fall(slice(self._used))

    def resume(self, kept: EdgeList, share_left: float, measures: Floats | None) -> None:
        super().resume(kept, share_left, measures)
        self._share_left = share_left
        if count := len(kept):
            self._scores[:count] = self._fall(slice(count))

    def _score(self, slot: int, edge: Edge) -> None:
        self._scores[slot] = self._fall(slot)

    def _fall(self, slots: int | slice) -> Floats:
        values, vectors = self._marginal.spectrum
        nearness = 1 / (values - values[0] * (1 - self._share_left / 2))
        ends: Ints = self._ends[slots]
        squares = np.square(vectors[ends[..., 0]] - vectors[ends[..., 1]])
        weights = self._weights[slots]
        return weights * (squares @ nearness**2) / (1 + weights * (squares @ nearness))


def ranking_for(marginal: MarginalGain, capacity: int) -> Ranking:
    if isinstance(marginal, Secular):
        return _ByLowSpectrum(capacity, marginal)
    assert isinstance(marginal, Electrical)
    return _ByGain(capacity, marginal)

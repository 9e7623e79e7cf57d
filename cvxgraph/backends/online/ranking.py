"""The latest refused edges, scored under the current graph, against which an offer is ranked.

Scores change only when an edge is accepted or a node is added, and are then all updated at once.
"""

from abc import ABC, abstractmethod
from collections import Counter

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.inverse import anchors
from cvxgraph.backends.online.marginal import (
    ConnectivityGain,
    MarginalGain,
    SmoothGain,
    distances_of,
)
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
        self._ends[slot, 0], self._ends[slot, 1], self._weights[slot] = edge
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


class GainRanking(Ranking):
    """Exact gains. A rank-one change of the graph updates them with two solves in all."""

    def __init__(self, capacity: int, marginal: SmoothGain) -> None:
        super().__init__(capacity)
        self._marginal = marginal
        self._distances = np.zeros((2, self._slots))  # resistance, and squared biharmonic
        self._errors = np.zeros((2, self._slots))  # their rounding errors, over epsilon
        self._at_newest = np.zeros(self._slots)  # with it, a path grows without any solve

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
        self._at_newest[: self._used] -= along * step[-1]
        self._rescore(np.logical_or(*(errors > TUNING.most_score_error * distances)))

    def add_leaves(self, leaves: EdgeList, num_nodes: int) -> None:
        """Add them to the graph, which had ``num_nodes``.

        They change no resistance. Each repeats an entry of the potential ``M a``, whose sum of
        squares about its mean is the squared biharmonic distance.
        """
        used, roots = self._used, anchors(leaves, num_nodes)
        repeats = Counter(roots)
        is_afresh = len(repeats) >= used  # either way takes a solve for each
        if not is_afresh:
            sums, squares = np.zeros((2, used))
            last = self._potentials_at(roots[-1], num_nodes)
            for root, count in repeats.items():
                entries = last if root == roots[-1] else self._potentials_at(root, num_nodes)
                sums += count * entries
                squares += count * entries**2
            means = sums / (num_nodes + len(leaves))
            self._distances[1, :used] += squares - sums * means
            self._errors[1, :used] += squares
            self._at_newest[:used] = last - means
        self._marginal.add_leaves(leaves)
        self._rescore(np.full(used, is_afresh))

    @property
    def resistance(self) -> float:
        """Of the edge that was ranked last."""
        return float(self._distances[0, self._refused % self._slots])

    def resume(self, kept: EdgeList, share_left: float, distances: Floats | None) -> None:
        super().resume(kept, share_left, distances)
        count = len(kept)
        if distances is None or distances.shape[1] != count:
            for slot, edge in enumerate(kept):
                self._score(slot, edge)
        else:
            self._distances[:, :count], self._errors[:, :count] = distances[:2], distances[2:4]
            self._at_newest[:count] = distances[4] if len(distances) > 4 else np.nan
            self._scores[:count] = self._marginal.gain(*distances[:2])

    def distances(self) -> Floats:
        slots = np.arange(self._refused - self._used + 1, self._refused) % self._slots
        return np.vstack([self._distances, self._errors, self._at_newest])[:, slots]

    def _score(self, slot: int, edge: Edge) -> None:
        potential = self._marginal.inverse.potential(edge)
        resistance, biharmonic = distances_of(edge, potential)
        self._distances[0, slot], self._distances[1, slot] = resistance, biharmonic
        self._errors[0, slot] = self._errors[1, slot] = 0.0
        self._at_newest[slot] = potential[-1]
        self._scores[slot] = self._marginal.gain(resistance, biharmonic)

    def _potentials_at(self, node: int, num_nodes: int) -> Floats:
        """Return each edge's ``M a`` at one node. By symmetry that takes one solve for all."""
        known = self._at_newest[: self._used]
        if node == num_nodes - 1 and not np.isnan(known).any():
            return known
        currents = np.full(num_nodes, -1 / num_nodes)
        currents[node] += 1
        return self._project(self._marginal.inverse.apply(currents))

    def _rescore(self, afresh: Bools) -> None:
        """Compute the distances of some slots afresh, and all scores from the distances."""
        for slot in np.flatnonzero(afresh).tolist():
            tail, head = self._ends[slot]
            if tail != head:  # else the slot was never used
                self._score(slot, Edge(tail, head, self._weights[slot]))
        self._scores[: self._used] = self._marginal.gain(*self._distances[:, : self._used])

    def _project(self, vector: Floats) -> Floats:
        tail, head = self._ends[: self._used].T
        return np.sqrt(self._weights[: self._used]) * (vector[tail] - vector[head])


class SpectralRanking(Ranking):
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
        return SpectralRanking(capacity, marginal)
    assert isinstance(marginal, SmoothGain)
    return GainRanking(capacity, marginal)

"""The marginal gain of one more edge a, on a graph that grows.

    gain = phi(L + a a') - phi(L),   slope = a' (gradient of phi at L) a

With M the pseudo-inverse of L, the edge spans two distances: the effective resistance
``R = a' M a``, and the squared biharmonic distance ``|M a|^2``. By the Sherman-Morrison formula,
those two determine the gain of a smooth function.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.inverse import (
    Inverse,
    SparseInverse,
    effective_resistance,
    inverse_of,
)
from cvxgraph.backends.online.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import SmoothFunction, SpectralFunction
from cvxgraph.linalg.eigen import lowest_pairs
from cvxgraph.linalg.laplacian import Factor, Pattern

_NO_GAIN = 1e-10  # relative to the eigenvalue: a smaller rise may be a rounding error
_REPEATED = 1e-6  # relative: eigenvalues this close count as one


class MarginalGain(ABC):
    """It appends to the list of edges that it is given."""

    @abstractmethod
    def slope(self, edge: Edge) -> float:
        """Return ``a' Y a``, with Y the gradient of phi at L."""

    @abstractmethod
    def slope_after(self, edge: Edge) -> float:
        """Return ``a' Y a``, with Y the gradient of phi at ``L + a a'``."""

    @abstractmethod
    def gains_more(self, edge: Edge, threshold: float) -> bool:
        """Tell whether ``phi(L + a a') - phi(L)`` exceeds the threshold."""

    @abstractmethod
    def add(self, edge: Edge) -> None: ...

    @abstractmethod
    def add_leaves(self, leaves: EdgeList) -> None: ...

    @property
    def updates(self) -> int:
        """How many of the latest edges its answers take in by updates, with their rounding."""
        return 0

    @property
    def leaves(self) -> int:
        """The same, of the latest nodes."""
        return 0


class SmoothGain(MarginalGain):
    """The gain of a smooth function, from the pseudo-inverse."""

    def __init__(self, function: SmoothFunction, edges: EdgeList, sparse: bool) -> None:
        self.inverse = SparseInverse(edges) if sparse else inverse_of(edges)
        self._function, self._num_nodes = function, edges.num_nodes

    def distances(self, edge: Edge) -> tuple[float, float]:
        return distances_of(edge, self.inverse.potential(edge))

    def gain(self, resistance: Any, biharmonic: Any) -> Any:
        return self._function.gain(resistance, self._slope(resistance, biharmonic))

    def slope(self, edge: Edge) -> float:
        return self._slope(*self.distances(edge))

    def slope_after(self, edge: Edge) -> float:
        resistance, biharmonic = self.distances(edge)
        return self._slope(resistance / (1 + resistance), biharmonic / (1 + resistance) ** 2)

    def gains_more(self, edge: Edge, threshold: float) -> bool:
        return bool(self.gain(*self.distances(edge)) > threshold)

    def add(self, edge: Edge) -> None:
        self.inverse.add(edge)

    def add_leaves(self, leaves: EdgeList) -> None:
        assert isinstance(self.inverse, SparseInverse)
        self.inverse.add_leaves(leaves)
        self._num_nodes += len(leaves)

    @property
    def leaves(self) -> int:
        return self.inverse.leaves if isinstance(self.inverse, SparseInverse) else 0

    @property
    def updates(self) -> int:
        return self.inverse.updates

    def _slope(self, resistance: Any, biharmonic: Any) -> Any:
        return self._function.slope(lambda: resistance, lambda: biharmonic, self._num_nodes)


class ConnectivityGain(MarginalGain):
    """The gain of the connectivity, from its lowest eigenpairs."""

    def __init__(self, edges: EdgeList) -> None:
        self._edges = edges
        self._spectrum: tuple[Floats, Floats] | None = None

    @property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The lowest nonzero eigenvalues (k,), and their vectors (n, k)."""
        if self._spectrum is None:
            self._spectrum = low_eigenspaces(self._edges)
        return self._spectrum

    @cached_property
    def _inverse(self) -> Inverse:
        return inverse_of(self._edges.copy())

    def slope(self, edge: Edge) -> float:
        return float(_overlaps(edge, self.spectrum[1])[0])

    def slope_after(self, edge: Edge) -> float:
        return float(_overlaps(edge, self._lowest_with(edge)[1])[0])

    def gains_more(self, edge: Edge, threshold: float) -> bool:
        """Use the secular equation.

        With ``c = (u' a)^2`` for each eigenpair, the new eigenvalue exceeds a level below the
        next old one just if ``1 + sum(c / (eigenvalue - level)) < 0``. The terms of the unknown
        eigenpairs are positive, and R brackets their sum. Only a close call needs an eigensolve.
        """
        values, vectors = self.spectrum
        level = values[0] + max(threshold, _NO_GAIN * values[0])
        if values.size > 1 and level >= values[1]:
            return False
        overlaps = _overlaps(edge, vectors)
        known = 1 + (overlaps / (values - level)).sum()
        if known >= 0 or values.size == self._edges.num_nodes - 1:
            return bool(known < 0)
        rest = effective_resistance(edge, self._inverse.potential(edge)) - (overlaps / values).sum()
        if known + rest >= 0:
            return False
        if known + rest * values[-1] / (values[-1] - level) < 0:
            return True
        return bool(self._lowest_with(edge)[0][0] > level)

    def add(self, edge: Edge) -> None:
        if "_inverse" in self.__dict__:
            self._inverse.add(edge)
        self._edges.append(edge)
        self._spectrum = None

    def add_leaves(self, leaves: EdgeList) -> None:
        vars(self).pop("_inverse", None)
        self._edges.add_leaves(leaves)
        self._spectrum = None

    def _lowest_with(self, edge: Edge) -> tuple[Floats, Floats]:
        edges = self._edges.copy()
        edges.append(edge)
        values, vectors = _eigenpairs(edges, 1)
        return values[:1], vectors[:, :1]


def distances_of(edge: Edge, potential: Floats) -> tuple[float, float]:
    """Return the resistance and the squared biharmonic distance, given ``M a``."""
    return effective_resistance(edge, potential), float(potential @ potential)


def low_eigenspaces(edges: EdgeList) -> tuple[Floats, Floats]:
    """Return the lowest few eigenpairs, if possible with all or none of a repeated eigenvalue.

    A part of an eigenspace is arbitrary, so scores from it would depend on the order of the nodes.
    """
    values, vectors = _eigenpairs(edges, TUNING.eigenpairs + 1)
    count = min(TUNING.eigenpairs, values.size)
    tied = np.flatnonzero(np.abs(values / values[count - 1] - 1) <= _REPEATED)
    if tied[-1] + 1 < values.size or values.size == edges.num_nodes - 1:
        count = tied[-1] + 1
    elif tied[0] >= TUNING.least_eigenpairs:
        count = tied[0]
    return values[:count], np.ascontiguousarray(vectors[:, :count])


def _eigenpairs(edges: EdgeList, count: int) -> tuple[Floats, Floats]:
    pattern = Pattern(edges.num_nodes, *edges.ends.T)
    values, vectors = lowest_pairs(Factor(pattern, edges.weights), count, _REPEATED)
    return values, vectors[pattern.rank]


def _overlaps(edge: Edge, vectors: Floats) -> Floats:
    return edge.weight * np.square(vectors[edge.tail] - vectors[edge.head])


def marginal_gain(
    function: SpectralFunction, edges: EdgeList, *, sparse: bool = False
) -> MarginalGain:
    """``sparse`` rules out a dense inverse, which cannot grow, and does not pay for one edge."""
    if isinstance(function, SmoothFunction):
        return SmoothGain(function, edges, sparse)
    return ConnectivityGain(edges)

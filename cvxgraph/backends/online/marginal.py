"""The marginal gain of one more edge a, on a graph that grows.

    gain = phi(L + a a') - phi(L),   slope = a' (gradient of phi at L) a

With M the pseudo-inverse of L, the edge has the resistance ``R = a' M a`` and the spread
``|M a|^2``. By Sherman and Morrison's formula, those two settle a smooth function's gain.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.inverse import Inverse, SparseInverse, inverse_of, resistance
from cvxgraph.backends.online.spectrum import low_spectrum, whole_spectrum
from cvxgraph.backends.spectral.functions import SmoothFunction, SpectralFunction

_NO_GAIN = 1e-10  # relative to the eigenvalue: a smaller rise may be a rounding error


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

    @property
    def updates(self) -> int:
        """How many of the latest edges its answers take in by updates, with their rounding."""
        return 0


class Electrical(MarginalGain):
    def __init__(self, function: SmoothFunction, edges: EdgeList, once: bool) -> None:
        self.inverse = SparseInverse(edges) if once else inverse_of(edges)
        self._function, self._num_nodes = function, edges.num_nodes

    def measure(self, edge: Edge) -> tuple[float, float]:
        """Return the resistance and the spread."""
        potential = self.inverse.potential(edge)
        return resistance(edge, potential), float(potential @ potential)

    def gain(self, drop: Any, spread: Any) -> Any:
        return self._function.gain(drop, self._slope(drop, spread))

    def slope(self, edge: Edge) -> float:
        return self._slope(*self.measure(edge))

    def slope_after(self, edge: Edge) -> float:
        drop, spread = self.measure(edge)
        return self._slope(drop / (1 + drop), spread / (1 + drop) ** 2)

    def gains_more(self, edge: Edge, threshold: float) -> bool:
        return bool(self.gain(*self.measure(edge)) > threshold)

    def add(self, edge: Edge) -> None:
        self.inverse.add(edge)

    @property
    def updates(self) -> int:
        return self.inverse.updates

    def _slope(self, drop: Any, spread: Any) -> Any:
        return self._function.slope(lambda: drop, lambda: spread, self._num_nodes)


class Secular(MarginalGain):
    """The connectivity's, from its lowest eigenpairs."""

    def __init__(self, edges: EdgeList) -> None:
        self._edges = edges
        self._spectrum: tuple[Floats, Floats] | None = None

    @property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The lowest nonzero eigenvalues (k,), and their vectors (n, k)."""
        if self._spectrum is None:
            self._spectrum = whole_spectrum(self._edges)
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
        rest = resistance(edge, self._inverse.potential(edge)) - (overlaps / values).sum()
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

    def _lowest_with(self, edge: Edge) -> tuple[Floats, Floats]:
        edges = self._edges.copy()
        edges.append(edge)
        values, vectors = low_spectrum(edges, 1)
        return values[:1], vectors[:, :1]


def _overlaps(edge: Edge, vectors: Floats) -> Floats:
    return edge.weight * np.square(vectors[edge.tail] - vectors[edge.head])


def marginal_gain(
    function: SpectralFunction, edges: EdgeList, *, once: bool = False
) -> MarginalGain:
    """``once`` says that it gets one question."""
    if isinstance(function, SmoothFunction):
        return Electrical(function, edges, once)
    return Secular(edges)

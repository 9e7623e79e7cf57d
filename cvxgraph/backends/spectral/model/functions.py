"""The spectral functions: concave functions phi of a graph's Laplacian L.

Every objective is maximised, so its value is that of the user's atom times ``sign``. A new
objective is a class here, a row in ``oracles/table.py``, and an atom that names it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.cones import barriers
from cvxgraph.linalg.symmetric import pack

if TYPE_CHECKING:  # they import numba
    from cvxgraph.backends.cones.program import Affine, Builder
    from cvxgraph.linalg.laplacian import Factor


class Objective:
    """``phi(t L) = t^degree phi(L)``, or at degree 0, ``phi(L) + (n - 1) log t``."""

    name: str
    degree: int
    sign, is_submodular = 1, False
    is_signed, is_monotone = False, True  # weights may be negative; more weight never hurts
    disconnected = -math.inf  # the value of a disconnected graph
    greedy_work: float  # the most that greedy may spend on factors, to add one edge at a time
    hindsight_tol = 1e-5  # a competitive ratio needs the gain, which is a small part of a sum

    @property
    def inequalities(self) -> tuple[list[tuple[int, float]], float] | None:
        """Signs and shifts, and a cap: phi is at most that, and each ``sign * eigenvalue + shift``.

        It is None unless the least of those can stand for phi.
        """
        return None

    def without_negatives(self, most_connectivity: float) -> Objective:
        """Return a quicker function that is the same where no weight is negative."""
        return self

    def gain(self, resistance: Any, slope: Any) -> Any:
        """Return ``phi(L + a a') - phi(L)``, from ``a' L^+ a`` and the derivative along ``a a'``.

        For the connectivity it is an estimate.
        """
        return slope / (1 + resistance)

    def scaled(self, value: float, factor: float, size: int) -> float:
        """Return ``phi(factor L)``, given ``phi(L)`` and the number of nodes."""
        return value * factor**self.degree if self.degree else value + (size - 1) * math.log(factor)

    def factor_between(self, value: float, wanted: float, size: int) -> float:
        """Invert ``scaled``. Return 0 if no factor will do."""
        if self.degree:
            return (wanted / value) ** (1 / self.degree) if wanted * value > 0 else 0.0
        return math.exp(min((wanted - value) / (size - 1), 700))

    def elasticity(self, value: float, size: int) -> float:
        """Return ``<gradient, L>``, by Euler's theorem. Errors in phi are judged against it."""
        return self.degree * value if self.degree else size - 1

    def recession(self, value: Callable[[], float], rises: bool) -> tuple[float, bool]:
        """Return phi's final rate along a ray D >= 0, given phi(D), and whether it diverges anyway.

        Every edge lies in some spanning tree, so their count grows with any weight that ``rises``.
        """
        return value() if self.degree == 1 else 0.0, rises and not self.degree


class SpectralFunction(Objective, ABC):
    """A function of the nonzero eigenvalues alone."""

    @abstractmethod
    def of_eigenvalues(self, values: Floats) -> Floats:
        """Return the value for each row of rising nonzero eigenvalues."""

    @abstractmethod
    def bound(self, values: Floats) -> tuple[float, float]:
        """Return c and d with ``phi(L) <= c <Y, L> + d`` for all L, given Y's eigenvalues."""

    def nearest_dual(self, values: Floats) -> Floats:
        """Return eigenvalues near these for which ``bound`` is finite."""
        return np.maximum(values, 1e-16 * np.abs(values).max())

    def add_cones(
        self, builder: Builder, matrix: Affine, level: Affine, typical: float, side: int
    ) -> None:
        """State ``level <= phi(matrix)``. ``typical`` is the size of an eigenvalue."""
        assert self.inequalities is not None
        (sides, cap), identity = self.inequalities, pack(np.eye(side))
        if cap < math.inf:
            builder.nonnegative(-1.0 * level + cap)
        lowered = level.mapped(sp.csr_array(identity[:, None]))
        for sign, shift in sides:
            slack = float(sign) * matrix + shift * identity - lowered
            builder.spectral(barriers.Spectral(side, 1), slack)


class SmoothFunction(SpectralFunction):
    """A sum over the eigenvalues, which a sparse factor gives without them."""

    @abstractmethod
    def value(self, factor: Factor) -> float: ...

    @abstractmethod
    def tangent(self, values: Floats) -> Floats:
        """Return the derivative by each eigenvalue."""

    @abstractmethod
    def slope(self, resistance: Callable[[], Any], spread: Callable[[], Any], size: int) -> Any:
        """Return the derivative along ``a a'``, from ``a' L^+ a`` or ``|L^+ a|^2``."""

    def gradient(self, factor: Factor) -> Floats:
        return self.slope(lambda: factor.resistances, factor.squared_distances, factor.pattern.size)


class Connectivity(SpectralFunction):
    """The least nonzero eigenvalue. It has no gradient where that is repeated."""

    name, degree, disconnected = "algebraic_connectivity", 1, 0.0
    greedy_work, hindsight_tol = 1e8, 1e-3

    def of_eigenvalues(self, values: Floats) -> Floats:
        return values[..., 0]

    @property
    def inequalities(self) -> tuple[list[tuple[int, float]], float]:
        return [(1, 0.0)], math.inf

    def bound(self, values: Floats) -> tuple[float, float]:
        return 1 / float(values.sum()), 0.0


class LogTrees(SmoothFunction):
    name, degree, is_submodular, greedy_work = "log_spanning_trees", 0, True, 5e9

    def value(self, factor: Factor) -> float:
        return factor.log_trees

    def slope(self, resistance: Callable[[], Any], spread: Callable[[], Any], size: int) -> Any:
        return resistance()

    def gain(self, resistance: Any, slope: Any) -> Any:
        return np.log1p(resistance)

    def of_eigenvalues(self, values: Floats) -> Floats:
        return np.log(values).sum(axis=-1) - math.log(values.shape[-1] + 1)

    def bound(self, values: Floats) -> tuple[float, float]:
        if values.min() <= 0:
            return 1.0, math.inf
        return 1.0, float(self.of_eigenvalues(1 / values)) - values.size

    def tangent(self, values: Floats) -> Floats:
        return 1 / values

    def add_cones(
        self, builder: Builder, matrix: Affine, level: Affine, typical: float, side: int
    ) -> None:
        top = -typical * (level + (math.log(side + 1) - side * math.log(typical)))
        cone = barriers.Spectral(side, 1, barriers.NEGATIVE_LOG)
        builder.spectral(cone, top, 0.0 * level + typical, matrix)


class Resistance(SmoothFunction):
    name, degree, sign, greedy_work = "total_effective_resistance", -1, -1, 2e9

    def value(self, factor: Factor) -> float:
        return -factor.pattern.size * factor.trace

    def slope(self, resistance: Callable[[], Any], spread: Callable[[], Any], size: int) -> Any:
        return size * spread()

    def of_eigenvalues(self, values: Floats) -> Floats:
        return -(values.shape[-1] + 1) * (1 / values).sum(axis=-1)

    def bound(self, values: Floats) -> tuple[float, float]:
        if values.min() < 0:
            return 1.0, math.inf
        return 1.0, -2 * float(np.sqrt((values.size + 1) * values).sum())

    def tangent(self, values: Floats) -> Floats:
        return (values.size + 1) / values**2

    def add_cones(
        self, builder: Builder, matrix: Affine, level: Affine, typical: float, side: int
    ) -> None:
        top = -(typical**2) / (side + 1) * level
        cone = barriers.Spectral(side, 1, barriers.power(-1.0))
        builder.spectral(cone, top, 0.0 * level + typical, matrix)


class SignedLogTrees(LogTrees):
    is_signed = True

    def without_negatives(self, most_connectivity: float) -> Objective:
        return LogTrees()


class SignedResistance(Resistance):
    is_signed = True

    def without_negatives(self, most_connectivity: float) -> Objective:
        return Resistance()


class PairResistance(Objective):
    """Minus the sum of the resistances between all pairs of a graph's first ``terminals`` nodes.

    Only those must be joined.
    """

    name, degree, sign, greedy_work = "effective_resistance", -1, -1, 2e9

    def __init__(self, terminals: int = 2) -> None:
        self.terminals = terminals


FUNCTIONS = {each.name: each for each in (Connectivity(), LogTrees(), Resistance())}

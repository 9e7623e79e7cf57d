"""Oracles for weights of either sign.

Extreme eigenvalues come from a dense matrix, or, where sparse factors are cheaper, from bisection
on Sylvester's law of inertia, which on a large graph starts from Lanczos's estimates.
For gradient steps they are smoothed by a proximal term:

    min over admissible Y of  <Y, L> + offset(Y) + |Y - centre|^2 / (2 penalty)
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.model.extremes import Extremes
from cvxgraph.backends.spectral.model.functions import SmoothFunction
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample
from cvxgraph.backends.spectral.oracles.smoothing import adapted, squared_differences
from cvxgraph.domains.memory import require_memory
from cvxgraph.linalg.centred import Masses
from cvxgraph.linalg.lanczos import ritz_ends
from cvxgraph.linalg.laplacian import Pattern
from cvxgraph.runtime import deadline

_NOISE = 1e-14  # of the Laplacian's norm
_BISECTIONS = 48
_LARGE = 1000  # nodes; a dense spectrum or a whole bisection of more takes long
_LANCZOS_ROUNDS, _LANCZOS_STEPS = 12, 25
_SETTLED = 1e-11  # of the norm: the error of a Ritz value that has converged
_FIRST_PENALTY, _PENALTIES = 2.0, (0.1, 1e4)  # over the size of the value


class SignedOracle(Oracle):
    """A smooth function, whose domain is where the Laplacian is positive definite."""

    function: SmoothFunction

    def __init__(
        self,
        function: SmoothFunction,
        size: int,
        tail: Ints,
        head: Ints,
        floor: Floats | None = None,
        masses: Floats | None = None,
    ) -> None:
        super().__init__(function, size, tail, head, None, masses)  # no floor keeps it definite
        self._masses, self._edges = Masses(size, masses), (tail, head)

    def sample(self, weights: Floats) -> Sample | None:
        if (sample := super().sample(weights)) is None:
            return None

        def matrix() -> Floats:
            values, vectors = np.linalg.eigh(self._masses.laplacian(*self._edges, weights))
            return _matrix(self.function.tangent(values), self._masses.lifted(vectors))

        return sample._replace(cut=sample.cut._replace(matrix=matrix))


class _Turning(NamedTuple):
    """The eigenpairs that a smoothed sample was projected from, and the y that they went to."""

    values: Floats
    vectors: Floats
    duals: Floats


@dataclass
class Spectrum:
    """What stands for a factor, which an indefinite Laplacian lacks."""

    masses: Masses
    tail: Ints
    head: Ints
    weights: Floats
    turning: _Turning | None = None

    @cached_property
    def dense(self) -> Floats:
        return self.masses.laplacian(self.tail, self.head, self.weights)

    @cached_property
    def norm(self) -> float:
        """At least that of the Laplacian, by Gershgorin's theorem."""
        return 2 * float(self.masses.rates(self.tail, self.head, self.weights).max())

    @cached_property
    def sparse(self) -> sp.csr_array:
        nodes = sp.diags_array(self.masses.scale, format="csr")
        edges = nodes[self.head] - nodes[self.tail]
        return sp.csr_array(edges.T @ sp.diags_array(self.weights) @ edges)

    @cached_property
    def ritz(self) -> tuple[Floats, Floats]:
        """Estimates of the least and the greatest eigenvalue, and about how far off they are."""
        unit = self.norm or 1.0
        ends, errors = np.zeros(2), np.ones(2)
        rounds = ritz_ends(self.sparse / unit, self.masses.null, _LANCZOS_STEPS)
        for count, later in enumerate(islice(rounds, _LANCZOS_ROUNDS)):
            ends, errors = later, np.maximum(np.abs(later - ends), _SETTLED)
            if errors.max() <= _SETTLED or (count and deadline.is_late()):
                break
        return unit * ends, unit * errors


class ExtremesOracle(Oracle):
    """Samples are exact tangents until ``smoothed`` is first called."""

    function: Extremes

    def __init__(
        self,
        function: Extremes,
        size: int,
        tail: Ints,
        head: Ints,
        floor: Floats | None = None,
        masses: Floats | None = None,
    ) -> None:
        self.function, self.pattern = function, Pattern(size, tail, head, masses)
        self._masses, self._tail, self._head = Masses(size, masses), tail, head
        self.smoothing, self._penalty, self._centre = None, 0.0, np.empty((0, 0))
        is_cheap = _BISECTIONS * len(function.sides) * self.pattern.work < size**3 / 3
        self._is_sparse = is_cheap and function.count == 1
        self._is_large = size > _LARGE and function.count == 1

    def factor(self, weights: Floats) -> Any:
        return Spectrum(self._masses, self._tail, self._head, weights)

    def value(self, factor: Any, margin: float = 0.0) -> float:
        if margin and self._is_large:
            estimates, errors = (each[: len(self.function.sides)] for each in factor.ritz)
            allowed = margin * abs(float(self.function.of_eigenvalues(estimates)))
            width = 2 * _SETTLED * factor.norm
            is_settled = errors.max() <= width
            if deadline.is_late() or (width <= allowed and (is_settled or self._is_sparse)):
                return _rounded(self.function, self._ends(factor, width), factor)
        return self._objective(self.function, factor)

    def error(self, factor: Any, value: float) -> float:
        return _NOISE * self.function.count * float(factor.norm)

    def estimate(self, weights: Floats) -> Sample:
        if not self._is_large:
            return self.sample(weights)
        spectrum, flat = self.factor(weights), np.zeros(weights.size)
        value = float(self.function.of_eigenvalues(spectrum.ritz[0]))
        return Sample(spectrum, value, value, flat, self._rough_cut())

    def _rough_cut(self) -> Cut:
        """Without a cap, the least eigenvalue is at most the Rayleigh quotient of one node."""
        if (cap := self.function.pinned) < math.inf:
            return Cut(np.zeros(self._tail.size), cap)
        return self._cut(np.ones(1), self._masses.lifted(np.eye(self.pattern.size - 1, 1)))

    def far_along(self, rates: Floats) -> float:
        return self._objective(self.function.homogeneous, self.factor(rates))

    def sample(self, weights: Floats) -> Sample:
        deadline.check()
        function, spectrum = self.function, self.factor(weights)
        if not self._penalty:
            return self._tangent(spectrum)
        moved = spectrum.dense - function.centre * np.eye(len(spectrum.dense))
        values, vectors = np.linalg.eigh(self._centre - self._penalty * moved)
        duals = function.nearest_dual(values, self._penalty * function.pinned)
        spectrum.turning, used = _Turning(values, vectors, duals), duals != 0
        cut = self._cut(duals[used], self._masses.lifted(vectors[:, used]))
        distance = np.square(_matrix(duals[used], vectors[:, used]) - self._centre).sum() / 2
        smooth = cut.slope @ weights + cut.offset + distance / self._penalty
        return Sample(spectrum, self.value(spectrum), float(smooth), cut.slope, cut)

    def at(self, weights: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        if not gradient:
            return self.value(self.factor(weights)), None
        sample = self._tangent(self.factor(weights))
        return sample.value, sample.slope

    def smoothed(self, sample: Sample) -> Sample:
        """Start the smoothing, and return the sample again."""
        self._penalty = _FIRST_PENALTY / _size(sample)
        self._centre = np.zeros((self.pattern.size - 1,) * 2)
        return self.sample(sample.factor.weights)

    def recentre(self, sample: Sample, error: float) -> None:
        """Take a proximal step on the dual. ``error`` is the smoothing's share of the gap."""
        spectrum: Any = sample.factor
        size = _size(sample)
        penalty = adapted(self._penalty, error)
        self._penalty = float(np.clip(penalty * size, *_PENALTIES)) / size
        self._centre = _matrix(spectrum.turning.duals, spectrum.turning.vectors)

    def curvature(self, sample: Sample) -> Floats:
        """Return about the negated Hessian's diagonal, by the formula of Daleckii and Krein."""
        deadline.check()
        spectrum: Any = sample.factor
        (values, vectors, duals), tail, head = spectrum.turning, self._tail, self._head
        used = np.argsort(-np.abs(duals), kind="stable")[: max(np.count_nonzero(duals), 1)]
        apart = values[used, None] - values
        rates = np.divide(duals[used, None] - duals, apart, np.ones(apart.shape), where=apart != 0)
        require_memory(24.0 * tail.size * values.size, "A gradient step on these eigenvalues")
        nodes = self._masses.lifted(vectors)
        squares = np.square(nodes[head] - nodes[tail])
        own = np.einsum("ek,ek->e", squares[:, used], squares @ np.clip(rates, 0, 1).T)
        return self._penalty * (own + 0.3 * (own.mean() or 1.0))

    def _cut(self, duals: Floats, vectors: Floats) -> Cut:
        slope = np.zeros(self._tail.size)
        for sign in (1, -1):
            factor = vectors[:, sign * duals > 0] * np.sqrt(np.abs(duals[sign * duals > 0]))
            slope += sign * squared_differences(self._tail, self._head, factor)
        return Cut(slope, self.function.offset(duals), partial(_matrix, duals, vectors))

    def _tangent(self, spectrum: Any) -> Sample:
        function, masses = self.function, self._masses
        if self._is_sparse:
            values = self._ends(spectrum)
            duals = function.tangent(values)
            pairs = zip(function.sides, values, duals, strict=True)
            columns = [self._eigenvector(spectrum, side, value) for side, value, y in pairs if y]
            vectors = masses.potentials(np.reshape(columns, (-1, self.pattern.size)).T)
        else:
            values, vectors = np.linalg.eigh(spectrum.dense)
            vectors = masses.lifted(vectors[:, (duals := function.tangent(values)) != 0])
        duals, value = duals[duals != 0], _rounded(function, values, spectrum)
        cut = self._cut(duals, vectors)
        return Sample(spectrum, value, value, cut.slope, cut)

    def _objective(self, function: Extremes, spectrum: Spectrum) -> float:
        values = self._ends(spectrum) if self._is_sparse else np.linalg.eigvalsh(spectrum.dense)
        return _rounded(function, values, spectrum)

    def _ends(self, spectrum: Spectrum, width: float = 0.0) -> Floats:
        """Return the least eigenvalue, and for two sides the greatest, each rounded outward.

        With a ``width`` that suffices, the search steps outward from the Ritz values. Wherever it
        stops, an end is a level that a count of the inertia has proven.
        """
        ends = []
        for index, side in enumerate(self.function.sides):
            low, high, weights = -spectrum.norm, spectrum.norm, side * spectrum.weights
            step = math.inf
            if width:
                high, step = side * spectrum.ritz[0][index], spectrum.ritz[1][index]
                step *= 8 if step > width else 1  # a slow estimate has further to go
            for _ in range(_BISECTIONS):
                if high - low <= width or (width and low > -spectrum.norm and deadline.is_late()):
                    break
                if not width:
                    deadline.check()
                # Round levels tend to be zero pivots.
                level = max(0.499 * low + 0.501 * high, high - step)
                is_under = self.pattern.count_below(weights, level) <= (level > 0)
                low, high, step = (level, high, step) if is_under else (low, level, 16 * step)
            ends.append(side * low)
        return np.array(ends)

    def _eigenvector(self, spectrum: Spectrum, side: int, value: float) -> Floats:
        deadline.check()
        size, shift = self.pattern.size, value - side * 1e-12 * (spectrum.norm or 1)
        shifted = spectrum.sparse - shift * sp.eye_array(size)
        solve = splu(sp.csc_matrix(shifted), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
        vector = np.random.default_rng(0).standard_normal(size)
        for _ in range(4):
            vector = self._masses.deflated(solve(self._masses.deflated(vector)))
            vector /= np.linalg.norm(vector)
        return vector


def _size(sample: Sample) -> float:
    spectrum: Any = sample.factor
    return float(max(abs(sample.value), 1e-4 * spectrum.norm)) or 1.0


def _rounded(function: Extremes, values: Floats, spectrum: Spectrum) -> float:
    """No relative gap closes at an optimum of zero, unless rounding counts as nothing."""
    value = float(function.of_eigenvalues(values))
    return 0.0 if abs(value) <= _NOISE * spectrum.norm else value


def _matrix(values: Floats, vectors: Floats) -> Floats:
    return (vectors * values) @ vectors.T

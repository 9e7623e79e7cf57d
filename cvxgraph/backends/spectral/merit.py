"""A spectral quantity as a concave function of the edge weights, with its derivatives."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral import smoothing
from cvxgraph.backends.spectral.instance import Kind
from cvxgraph.linalg.eigen import LowPairs, by_lanczos
from cvxgraph.linalg.laplacian import Factor, Pattern
from cvxgraph.runtime.jit import summing

_CROWDED = 0.7  # a block of eigenvectors grows once this share of it is in use
_MAX_STEPS = 4
_EXACT = 1e-9  # relative
_MOST_STIFF_EDGES = 50_000
_LEAST_PENALTY, _FIRST_PENALTY, _MOST_PENALTY = 3.0, 5.0, 1e4  # over the eigenvalue


class Cut(NamedTuple):
    """For all weights v, the merit is at most ``slope @ v + offset``."""

    slope: Floats
    offset: float = 0.0


@dataclass(frozen=True)
class Sample:
    """The merit at some weights.

    ``smooth`` and ``slope`` are the value and gradient of a smooth stand-in, which for the
    connectivity is the ``mixture``. ``value`` is then a Ritz value, which can be too high.
    """

    factor: Factor
    value: float
    smooth: float
    slope: Floats
    cut: Cut
    mixture: smoothing.Mixture | None = None


class Merit:
    """``floor`` are weights that every sample will be above; if they connect, none is tested."""

    def __init__(
        self, kind: Kind, size: int, tail: Ints, head: Ints, floor: Floats | None = None
    ) -> None:
        self.kind, self.pattern = kind, Pattern(size, tail, head)
        self.pairs = LowPairs(size)
        self.sharpness, self.accuracy, self.penalty = 4.0, 0.03, 0.0
        self._centre: Floats | None = None
        self._is_crowded = False
        self.worst = 0.0 if kind is Kind.CONNECTIVITY else -math.inf  # when not connected
        self.may_part = floor is None or self.pattern.components(floor)[0] > 1

    def factor(self, weights: Floats) -> Factor | None:
        """Return None if these weights leave the graph disconnected."""
        if self.may_part and self.pattern.components(weights)[0] > 1:
            return None
        try:
            return Factor(self.pattern, weights)
        except np.linalg.LinAlgError:
            return None

    def at(self, weights: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        """Return the merit itself, and if asked, a supergradient, where there is one."""
        factor = self.factor(weights)
        if self.kind is not Kind.CONNECTIVITY:
            sample = self.sample(weights) if gradient else None
            return self.exact(factor), None if sample is None else sample.slope
        if factor is None:
            vector = (self.pattern.components(weights)[1] == 0).astype(float)
            value, vector = 0.0, (vector - vector.mean()) / (vector.std() * vector.size**0.5 or 1.0)
        elif (found := by_lanczos(factor, 1, _EXACT)) is not None:
            value, vector = float(found[0][0]), found[1][:, 0]
        else:
            self.exact(factor)
            value, vector = float(self.pairs.values[0]), self.pairs.vectors[:, 0]
        return value, (vector[self.pattern.head] - vector[self.pattern.tail]) ** 2

    def exact(self, factor: Factor | None, margin: float = _EXACT) -> float:
        """Return a merit that is proven, and within the relative ``margin`` of the true one."""
        if factor is None:
            return self.worst
        if self.kind is Kind.CONNECTIVITY:
            return self.pairs.proven_lowest(factor, margin)
        return factor.log_trees if self.kind is Kind.TREES else -self.pattern.size * factor.trace

    def sample(self, weights: Floats) -> Sample | None:
        if (factor := self.factor(weights)) is None:
            return None
        if self.kind is Kind.CONNECTIVITY:
            return self._soft_minimum(factor)
        value, size = self.exact(factor), self.pattern.size
        if self.kind is Kind.TREES:
            slope = factor.resistances
            return Sample(factor, value, value, slope, Cut(slope, value - size + 1))
        slope = size * factor.squared_distances()
        return Sample(factor, value, value, slope, Cut(slope, 2 * value))

    def curvature(self, sample: Sample, slope: Floats) -> Floats:
        """Return about the diagonal of the negated Hessian, for edges with this ``slope``."""
        resistances = sample.factor.resistances
        if self.kind is Kind.TREES:
            return slope * resistances
        return 2 * slope * resistances

    def recentre(self, sample: Sample) -> None:
        """Smooth around this sample's mixture from now on: a proximal step on the dual."""
        if self._centre is None:
            self.penalty = _FIRST_PENALTY / sample.value
        assert sample.mixture is not None
        self._centre = sample.mixture.root / sample.mixture.shares.sum() ** 0.5

    def adapt_penalty(self, blur: float, value: float) -> None:
        """``blur`` is the share of the gap that is due to smoothing, which a high penalty cuts."""
        self.penalty *= 1.5 if blur > 0.6 else 1 / 1.5 if blur < 0.15 else 1
        self.penalty = min(max(self.penalty, _LEAST_PENALTY / value), _MOST_PENALTY / value)

    @property
    def is_centred(self) -> bool:
        return self._centre is not None

    @property
    def is_second_order(self) -> bool:
        """On a large graph, the stiff directions pay only once plain steps have grown slow."""
        is_slow = self.is_centred and self.pattern.tail.size <= _MOST_STIFF_EDGES
        return is_slow or not self.pattern.sparse

    def forget_centre(self) -> None:
        self._centre = None

    def _soft_minimum(self, factor: Factor) -> Sample:
        pairs = self.pairs
        if self._is_crowded and pairs.can_widen:
            pairs.widen(pairs.values.size // 2)
        pairs.update(factor, self.accuracy, _MAX_STEPS, self.sharpness)
        if self._centre is None:
            mixture = smoothing.power_mean(pairs.values, pairs.vectors, self.sharpness)
        else:
            mixture = smoothing.proximal(pairs.values, pairs.vectors, self._centre, self.penalty)
        used = (mixture.shares > 0.02 * mixture.shares[0]).sum()
        is_full = self.sharpness > 8 and used > _CROWDED * pairs.values.size
        self._is_crowded = bool(factor.pattern.sparse and is_full)
        slope = np.empty(factor.weights.size)
        _squared_differences(self.pattern.tail, self.pattern.head, mixture.root, slope)
        cut = Cut(slope / np.square(mixture.root).sum())
        return Sample(factor, float(pairs.values[0]), mixture.value, slope, cut, mixture)


@summing
def _squared_differences(tail: Ints, head: Ints, vectors: Floats, out: Floats) -> None:
    for edge in range(out.size):
        one, other, total = np.uint64(tail[edge]), np.uint64(head[edge]), 0.0
        for k in range(vectors.shape[1]):
            total += (vectors[one, k] - vectors[other, k]) ** 2
        out[edge] = total

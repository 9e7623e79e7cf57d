"""A spectral quantity as a concave function of the edge weights, with its derivatives."""

import math
from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.instance import Kind
from cvxgraph.linalg.eigen import LowPairs
from cvxgraph.linalg.jit import summing
from cvxgraph.linalg.laplacian import Factor, Pattern

_NEGLIGIBLE = 1e-7  # an eigenvalue's share of the smooth minimum
_CROWDED = 0.02  # if the block's last eigenvalue has this share of the first one's, it must grow
_MAX_STEPS = 4


@dataclass(frozen=True)
class Sample:
    """The merit at some weights. For all weights v, the merit is at most ``cut @ v + offset``.

    ``smooth`` and ``slope`` are the value and gradient of a smooth stand-in, which for the
    connectivity is the minimum (sum of lambda^-sharpness)^(-1 / sharpness). ``value`` is then a
    Ritz value, which can be too high.
    """

    factor: Factor
    value: float
    smooth: float
    slope: Floats
    cut: Floats
    offset: float


class Merit:
    """``floor`` are weights that every sample will be above; if they connect, none is tested."""

    def __init__(
        self, kind: Kind, size: int, tail: Ints, head: Ints, floor: Floats | None = None
    ) -> None:
        self.kind, self.pattern = kind, Pattern(size, tail, head)
        self.pairs = LowPairs(size)
        self.sharpness, self.accuracy = 4.0, 0.03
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
        value = self.exact(factor := self.factor(weights), 1e-9)
        if self.kind is not Kind.CONNECTIVITY:
            sample = self.sample(weights) if gradient else None
            return value, sample and sample.slope
        if factor is None:
            vector = (self.pattern.components(weights)[1] == 0).astype(float)
            vector = (vector - vector.mean()) / (vector.std() * vector.size**0.5 or 1.0)
        else:
            value, vector = float(self.pairs.values[0]), self.pairs.vectors[:, 0]
        return value, (vector[self.pattern.head] - vector[self.pattern.tail]) ** 2

    def exact(self, factor: Factor | None, margin: float = 1e-9) -> float:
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
            return Sample(
                factor, value, value, factor.resistances, factor.resistances, value - size + 1
            )
        slope = size * factor.squared_distances()
        return Sample(factor, value, value, slope, slope, 2 * value)

    def curvature(self, sample: Sample, slope: Floats) -> Floats:
        """Return about the diagonal of the negated Hessian, for edges with this ``slope``."""
        resistances = sample.factor.resistances
        if self.kind is Kind.TREES:
            return slope * resistances
        if self.kind is Kind.RESISTANCE:
            return 2 * slope * resistances
        return slope * (2 * resistances + _STIFF * self.sharpness * slope / sample.value)

    def _soft_minimum(self, factor: Factor) -> Sample:
        pairs, q = self.pairs, self.sharpness
        pairs.update(factor, self.accuracy, _MAX_STEPS, q)
        if (
            factor.pattern.sparse
            and q > 8
            and pairs.can_widen
            and (pairs.values[0] / pairs.values[-1]) ** q > _CROWDED
        ):
            pairs.widen(pairs.values.size // 2)
            pairs.update(factor, self.accuracy, _MAX_STEPS, q)
        ratios = pairs.values[0] / pairs.values
        smooth = float(pairs.values[0] * (ratios**q).sum() ** (-1 / q))
        shares = (smooth / pairs.values) ** (q + 1)
        shares = shares[shares > _NEGLIGIBLE * shares[0]]
        vectors = np.ascontiguousarray(pairs.vectors[:, : shares.size])
        slope = np.empty(factor.weights.size)
        _weighted_squares(self.pattern.tail, self.pattern.head, vectors, shares, slope)
        return Sample(factor, float(pairs.values[0]), smooth, slope, slope / shares.sum(), 0.0)


_STIFF = 0.1


@summing
def _weighted_squares(tail: Ints, head: Ints, vectors: Floats, shares: Floats, out: Floats) -> None:
    for edge in range(out.size):
        one, other, total = np.uint64(tail[edge]), np.uint64(head[edge]), 0.0
        for k in range(shares.size):
            total += shares[k] * (vectors[one, k] - vectors[other, k]) ** 2
        out[edge] = total

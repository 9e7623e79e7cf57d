"""First-order oracles: a spectral function of one graph, as a function of its edge weights w.

    f(w) = phi(sum over edges of w_e a_e a_e')

A sample gives the value, a gradient, and a cut: an affine function that lies above f everywhere.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.model.functions import Objective, SmoothFunction
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles import pricing
from cvxgraph.backends.spectral.oracles.smoothing import DualMatrix, Smoothing
from cvxgraph.linalg import centred
from cvxgraph.linalg.eigen import by_lanczos
from cvxgraph.linalg.laplacian import Factor, Pattern

_EXACT = 1e-9  # relative
_BACKWARD = 1e-15  # of a node's degree: the factor is exact for a diagonal that is off by so much


class Cut(NamedTuple):
    """For all weights v, the function is at most ``slope @ v + offset``.

    Where it is known, ``matrix`` gives a Y on the nodes with the slope ``a' Y a`` at each edge a.
    ``at_pairs`` gives that slope at any pairs of nodes, without a dense Y.
    """

    slope: Floats
    offset: float = 0.0
    matrix: Callable[[], Floats] | None = None
    at_pairs: pricing.Pricing | None = None

    def across(self, tail: Ints, head: Ints) -> Floats:
        """Return the slopes with which the cut holds for a graph that has these edges instead."""
        if self.at_pairs is not None:
            return self.at_pairs(tail, head)
        if self.matrix is not None:
            return centred.across(self.matrix(), tail, head)
        assert not self.slope.any()
        return np.zeros(tail.size)


class Sample(NamedTuple):
    """``smooth`` and ``slope`` are the value and gradient of the function after any smoothing.

    With a ``dual_matrix``, ``value`` is a Ritz value, which can be too high.
    """

    factor: Factor
    value: float
    smooth: float
    slope: Floats
    cut: Cut
    dual_matrix: DualMatrix | None = None


class Oracle:
    """``floor`` are weights that every sample will be above; if they connect, none is tested.

    A function that is not smooth is the least eigenvalue, and has a ``smoothing``.
    """

    def __init__(
        self,
        function: Objective,
        size: int,
        tail: Ints,
        head: Ints,
        floor: Floats | None,
        masses: Floats | None = None,
    ) -> None:
        self.function, self.pattern = function, Pattern(size, tail, head, masses)
        self.may_disconnect = floor is None or self.pattern.components(floor)[0] > 1
        self.smoothing = None if isinstance(function, SmoothFunction) else Smoothing(self.pattern)

    @classmethod
    def of(cls, term: SpectralTerm, floor: Floats | None) -> "Oracle":
        return cls(term.function, *term.graph, floor, term.masses)

    def factor(self, weights: Floats) -> Factor | None:
        """Return None if these weights leave the graph disconnected."""
        if self.may_disconnect and self.pattern.components(weights)[0] > 1:
            return None
        try:
            return Factor(self.pattern, weights)
        except np.linalg.LinAlgError:
            return None

    def value(self, factor: Factor | None, margin: float = _EXACT) -> float:
        """Return a value that is proven, and within the relative ``margin`` of the true one."""
        if factor is None:
            return self.function.disconnected
        if isinstance(self.function, SmoothFunction):
            return self.function.value(factor)
        assert self.smoothing is not None
        return self.smoothing.pairs.proven_lowest(factor, margin)

    def error(self, factor: Factor, value: float) -> float:
        """Bound what rounding has put into a value, or into the cut that touches there."""
        if self.smoothing is not None:
            rates = factor.degrees / self.pattern.masses.values
            return min(_BACKWARD * 2 * float(rates.max()), value)
        if not (share := _BACKWARD * factor.condition) < 1 / 2:
            return math.inf
        return share / (1 - share) * (abs(self.function.degree * value) or 1.0)

    def far_along(self, rates: Floats) -> float:
        """Return the value of weights that dwarf every constant."""
        is_connected = self.pattern.components(rates)[0] == 1
        return self.value(self.factor(rates) if is_connected else None)

    def sample(self, weights: Floats) -> Sample | None:
        if (factor := self.factor(weights)) is None:
            return None
        if isinstance(function := self.function, SmoothFunction):
            value, slope = function.value(factor), function.gradient(factor)
            offset = value - function.elasticity(value, self.pattern.size)
            at_pairs = pricing.of_gradient(function, self.pattern, weights)
            cut = Cut(slope, offset + self.error(factor, value), at_pairs=at_pairs)
            return Sample(factor, value, value, slope, cut)
        assert self.smoothing is not None
        dual_matrix = self.smoothing.dual_matrix(factor)
        slope, lowest = dual_matrix.slope(self.pattern), float(self.smoothing.pairs.values[0])
        trace = np.square(vectors := dual_matrix.factor).sum()
        potentials = self.pattern.masses.potentials(vectors)
        at_pairs = pricing.of_factors([(1 / trace, potentials[self.pattern.rank])])
        cut = Cut(slope / trace, at_pairs=at_pairs)
        return Sample(factor, lowest, dual_matrix.value, slope, cut, dual_matrix)

    def estimate(self, weights: Floats) -> Sample | None:
        """Return a sample to start from. Its cut holds, but its value and slope may be rough."""
        return self.sample(weights)

    def at(self, weights: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        """Return the unsmoothed value, and if asked, a supergradient, where there is one."""
        factor = self.factor(weights)
        if self.smoothing is None:
            sample = self.sample(weights) if gradient else None
            return self.value(factor), None if sample is None else sample.slope
        if factor is None:
            masses, part = self.pattern.masses, self.pattern.components(weights)[1]
            vector = masses.weighted(masses.centred(1.0 * (part != part[-1])))
            value, vector = 0.0, vector / (np.linalg.norm(vector) or 1.0)
        else:
            if (found := by_lanczos(factor, 1, _EXACT)) is None:
                self.value(factor)
                found = self.smoothing.pairs.values, self.smoothing.pairs.vectors
            value, vector = float(found[0][0]), found[1][:, 0]
        return value, self.pattern.rises(vector) ** 2

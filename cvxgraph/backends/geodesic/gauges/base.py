"""A gauge is the cost of a flow f through one group of arcs, under that group's weights.

Its conjugate limits or charges the slopes of a potential. The engines and the bounds know a cost
only through this class. The defaults suit one nonnegative weight for each group.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.cones.program import Affine
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.network import flows
from cvxgraph.backends.network.marching import Front
from cvxgraph.backends.network.potential import Potential
from cvxgraph.backends.terms import Assessment
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope


class Slopes(NamedTuple):
    """ADMM's point z, its Euclidean size in each group, and each group's inverse penalty."""

    z: Floats
    sizes: Floats
    inverse: Floats


class Gauge(ABC):
    """The cost is homogeneous of ``degree`` in the weights, and of ``power`` in the flow.

    No entry of the weights may lie below ``floor``. An interior point solve takes ``conic_work``
    times as many steps' worth of ADMM as it does for a norm.
    """

    degree: float = 1.0
    power: float = 1
    floor: float = 0.0
    conic_work: float = 1.0

    @property
    def limits_slopes(self) -> bool:
        """Its conjugate is a constraint. Otherwise that is a cost, the congestion."""
        return self.power == 1

    @property
    def is_norm(self) -> bool:
        """The cost is a weight times a norm of the flow, which need not be symmetric."""
        return self.power == self.degree == 1

    @property
    def is_euclidean(self) -> bool:
        """The cost is a weight times the Euclidean norm, which the reduced ADMM needs."""
        return False

    # What every gauge defines.

    @abstractmethod
    def project(
        self, stencil: Stencil, slopes: Slopes, prox: Prox, multiplier: float, weights: Floats
    ) -> tuple[Floats, float]:
        """Take ADMM's local step, and write its ``weights``. Return the flow and the congestion."""

    @abstractmethod
    def linearise(
        self, block: Potential, flow: Floats, scale: float, x: Floats, gains: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """Bound the cost of ``scale * flow`` by ``slope @ weights + sum(constants)``; return both.

        That holds for all weights, and is tight at x. ``gains`` is an engine's guess at the slope.
        """

    @abstractmethod
    def feasible_potential(
        self, block: Potential, weights: Floats, guess: Floats
    ) -> tuple[Floats, float]:
        """Return a potential near ``guess`` that is 0 at the ground, and its congestion."""

    @abstractmethod
    def add_cones(
        self, cones: Lifting, stencil: Stencil, slopes: Affine, weights: Affine
    ) -> Affine:
        """State the conjugate for the interior point method, and return the congestion."""

    # Sweeps, where there are any.

    def sweeps(self, stencil: Stencil) -> bool:
        """Tell whether ``sweep`` gives exact distances."""
        return False

    def sweep(self, stencil: Stencil, weights: Floats, seeds: Ints, times: Floats) -> Front:
        """Return the greatest potential that the weights allow, at most ``times`` at ``seeds``."""
        raise NotImplementedError

    def sweep_near(self, block: Potential, weights: Floats, guess: Floats) -> Front | None:
        """Return a sweep to a feasible potential near the guess, if there is such a sweep."""
        return None

    def is_polyhedral(self, stencil: Stencil) -> bool:
        return False

    def is_additive(self, stencil: Stencil) -> bool:
        """Tell whether each arc pays for its own flow, so that some cheapest flow is one path."""
        return False

    # Sizes, from which ADMM fits its penalties.

    def flow_norms(self, stencil: Stencil, flow: Floats) -> Floats:
        return stencil.flow_norms(flow, 2)

    def slope_norms(self, stencil: Stencil, potential: Floats) -> Floats:
        return stencil.slope_norms(potential, 2)

    def weight_sizes(self, weights: Floats) -> Floats:
        return weights

    def penalties(
        self, inverse: Floats, sizes: Floats, flow: Floats, multiplier: float
    ) -> tuple[Floats, Floats]:
        """Return 1 / rho for the slopes and for the weights. ``inverse`` would suit a norm."""
        return inverse, inverse

    # The domain of the weights, and certificates.

    def may_be_negative(self, weights: AffineMap, polytope: Polytope) -> Ints:
        """Return the weights that the box may let fall too low. Each mixes several variables."""
        if weights.matrix is None or not (mixed := np.diff(weights.matrix.indptr) > 1).any():
            return np.empty(0, dtype=np.intp)
        return np.flatnonzero(
            mixed & (weights.range(polytope.lower, polytope.upper)[0] < self.floor)
        )

    def constrains(self, weights: AffineMap, polytope: Polytope) -> bool:
        """Tell whether ``assess`` can find a fault with a point of the box."""
        return bool(self.may_be_negative(weights, polytope).size)

    def assess(
        self, block: Potential, polytope: Polytope, x: Floats, potential: Floats
    ) -> list[Assessment]:
        """Measure the constraints that ``feasible_potential`` cannot ensure."""
        if not (signed := self.may_be_negative(block.weights, polytope)).size:
            return []
        scale = block.weights.magnitude(x) + np.abs(block.weights.offset)
        return [Assessment(0.0, -block.weights(x)[signed], scale[signed])]

    def anchor(self, guess: Floats) -> Floats:
        """Return a guess whose feasible potential leaves room in those constraints."""
        return guess

    def domain_dual(
        self, block: Potential, polytope: Polytope, x: Floats, excess: Floats
    ) -> Floats | None:
        """Return their multiplier, given the ``excess`` of an engine's gains over the slope."""
        if not (signed := self.may_be_negative(block.weights, polytope)).size:
            return None
        dual = np.zeros(excess.size)
        dual[signed] = np.maximum(excess[signed], 0)
        return dual

    def make_admissible(self, stencil: Stencil, flow: Floats) -> None:
        """Remove, in place, the flow that is forbidden or that only adds to the cost."""
        flows.make_admissible(stencil, flow)

    def congestion(self, block: Potential, weights: Floats, potential: Floats) -> float:
        return 0.0

    def growth(
        self, block: Potential, direction: Floats, guess: Floats, reward: Callable[[], float]
    ) -> Growth | None:
        """Return what the block gains along a ray, or None if that leaves the weights' domain.

        The block's weights lack their offset. ``reward`` gives its value at ``direction``.
        """
        return None if block.weights(direction).min() < 0 else Growth(reward())

    def cone_dual(self, slope: Floats, flow: Floats, constants: Floats | None) -> Floats:
        """Return the dual value of the user's constraint on a potential, as a new array."""
        return slope.copy()

    def as_data(self, weights: Floats) -> tuple[AffineMap, Floats]:
        """Return the map and the fixed x under which ADMM is quickest for known weights."""
        return AffineMap(None, np.zeros(weights.size)), weights

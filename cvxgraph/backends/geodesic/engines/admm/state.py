"""Douglas-Rachford splitting for one potential:

    maximise  supply @ phi   subject to  l = slopes of phi,  norm(l) <= weight in each group.

A step projects z onto the limits (``local_step``), fits the potential to the reflected point
(``poisson_step``), and moves z by their difference. ``penalties`` weighs the groups.
"""

import math
from collections.abc import Callable

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.engines.splitting import LATE, RELAXATION
from cvxgraph.backends.geodesic.engines.admm.grid_step import GridStep
from cvxgraph.backends.geodesic.engines.admm.local_step import LocalStep
from cvxgraph.backends.geodesic.engines.admm.penalties import Penalties, PrimalWeight
from cvxgraph.backends.geodesic.engines.admm.poisson_step import PoissonStep
from cvxgraph.backends.geodesic.engines.admm.triangle_step import TriangleStep
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.domains.triangles import Triangles


class State:
    """``weights`` is a first guess at them, and ``amount`` one at the total flow.

    Graph form ADMM chooses the weights in ``project``, and then takes a ``step``. The other forms
    choose them first, and ``step_within`` them. They give the ``accuracy`` of a step, and a grid
    then keeps z in single precision for as long as that meets it.
    """

    def __init__(
        self, block: PotentialBlock, weights: Floats, amount: float, accuracy: float | None = None
    ) -> None:
        self.block, stencil = block, block.stencil
        self._local: LocalStep | GridStep | TriangleStep
        if isinstance(stencil, Triangles):
            self._local = TriangleStep(stencil, weights)
        elif accuracy is not None and block.gauge.is_euclidean and GridStep.accepts(stencil):
            self._local = GridStep(stencil)
        else:
            self._local = LocalStep(block)
        self._has_free_multiplier = block.has_epigraph and not block.gauge.limits_slopes
        self._multiplier = amount if self._has_free_multiplier else block.coefficient
        self.penalties = Penalties(block, weights, amount, self._multiplier)
        self._global = PoissonStep(block, self.penalties, self._local)
        self._epigraph_z, self.epigraph_flow = np.zeros((2, block.epigraph_nodes.size))
        self._steps = 0
        self._primal_weight: PrimalWeight | None = None
        self.require(accuracy or 0.0)

    @property
    def potential(self) -> Floats:
        return self._global.potential

    @property
    def sizes(self) -> Floats:
        """The norm of z in each group."""
        return self._local.sizes

    @property
    def inverse_penalty(self) -> Floats:
        return self.penalties.of_groups

    @property
    def compliance(self) -> Floats:
        """By how much each group's best weight falls below its size, for each unit of its price."""
        local = self._local
        return local.compliance if isinstance(local, TriangleStep) else self.inverse_penalty

    @property
    def variables(self) -> list[Floats]:
        """All that a step reads of the one before. Whoever changes them must ``refresh``."""
        return [self.potential, self._epigraph_z, *self._local.variables]

    @property
    def has_vector_kernels(self) -> bool:
        return not isinstance(self._local, LocalStep)

    @property
    def suits_a_thread(self) -> bool:
        """SciPy never frees a factor that another thread built, so the caller builds them all."""
        return self.block.stencil.num_arcs >= TUNING.thread_arcs and self._global.is_prepared

    def resume(self, block: PotentialBlock) -> None:
        """Go on with new data on the same stencil."""
        self.block = self._global.block = block
        self.refresh()

    def refresh(self) -> None:
        self._local.advance(self.potential, 0.0)

    def require(self, accuracy: float) -> None:
        suffices = accuracy > TUNING.single_accuracy * self.block.stencil.anisotropy
        self._single_refits = TUNING.single_refits if suffices else 0
        self._choose_precision()

    def release(self) -> None:
        self._global.refit()  # which drops the hierarchy

    def start_at(self, potential: Floats) -> None:
        """Before the first step, take up this potential, without any flow."""
        self.potential[:] = potential
        self._local.advance(self.potential, 1.0)
        self._epigraph_z = self.block.epigraph_rises(self.potential)

    def add_flow(self, weights: Floats, flow: Floats, epigraph_flow: Floats) -> None:
        """After ``start_at``, take up these flows, and penalties that suit them."""
        self.epigraph_flow = epigraph_flow
        self.penalties.of_groups = np.zeros_like(self.inverse_penalty)  # z holds no flow yet
        self.penalties.of_epigraphs = np.zeros_like(epigraph_flow)
        self.rebalance(weights, flow, 0.0, diffuse=True)
        self._choose_precision()

    def start_from(
        self,
        coarse: PotentialBlock,
        potential: Floats,
        parent: Ints,
        weights: Floats,
        flow: Floats,
        least: float = 0.0,
    ) -> None:
        """Before the first step, give each cell its ``parent``'s slopes and ``flow``."""
        assert not isinstance(self._local, LocalStep)
        block, penalties, own = self.block, self.penalties, self.epigraph_flow
        sizes = block.gauge.flow_norms(coarse.stencil, flow)[parent]
        penalties.fit_groups(block, weights, sizes, self._multiplier, least, diffuse=True)
        penalties.fit_epigraphs(block, potential, own)
        self._choose_precision()
        self._local.assign(parent, coarse.stencil.slopes(potential), flow, self.inverse_penalty)
        self._global.refit()
        self.refresh()
        self._epigraph_z = coarse.epigraph_rises(potential) + penalties.of_epigraphs * own

    # A step.

    def project(
        self, prox: Prox, centre: Floats, own_inverse: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Write ``weights`` and ``epigraph_flow``. Return the flow and the epigraph copies."""
        assert not isinstance(self._local, GridStep)
        if self._has_free_multiplier:
            inverse = self.penalties.of_epigraphs + own_inverse
            shortfall = centre - self._epigraph_z
            self._find_multiplier(prox, float(shortfall[0]), float(inverse[0]), weights)
        flow = self._local.project(self.inverse_penalty, prox, self._multiplier, weights)[0]
        return flow, self.project_epigraphs(centre, own_inverse)

    def project_epigraphs(self, centre: Floats, own_inverse: Floats) -> Floats:
        """Write ``epigraph_flow``, and return the epigraph copies."""
        if self._has_free_multiplier:
            self.epigraph_flow = np.array([-self._multiplier])
        else:
            inverse = self.penalties.of_epigraphs + own_inverse
            self.epigraph_flow = (self._epigraph_z - centre) / inverse
        return centre + own_inverse * self.epigraph_flow

    def step(self, flow: Floats) -> None:
        """Complete the step whose projection gave this flow."""
        assert not isinstance(self._local, GridStep)
        self._step(self._local.reflect, flow)

    def linearise(self, weights: Floats, price: Floats) -> None:
        """Where arcs enter cells, make ``sizes - price * compliance`` the best weights.

        That holds near the last step's weights and price.
        """
        if isinstance(self._local, TriangleStep):
            self._local.linearise(self.inverse_penalty, weights, price)
        else:
            assert isinstance(self._local, GridStep)
            self._local.correct_ridges(price, self.inverse_penalty)

    def take_line(self) -> tuple[Floats, Floats]:
        """Hand over ``sizes`` and ``compliance``, so that their memory can be freed."""
        line = self.sizes, self.compliance
        if isinstance(self._local, TriangleStep):
            self._local.sizes = self._local.compliance = np.empty(0)
        return line

    def flow_within(self, weights: Floats) -> Floats:
        return self._local.flow_within(self.inverse_penalty, weights)

    def step_within(self, weights: Floats) -> None:
        self._step(self._local.reflect_within, weights)

    def conserve(self, flow: Floats, epigraph_flow: Floats, accuracy: float) -> None:
        """Make a flow meet the supply, well enough to lose only this share of the bound."""
        block = self.block
        if block.target is None:  # a distance loses only its leak, but others pay for a path too
            accuracy /= block.stencil.num_nodes**0.5
        self._global.conserve(flow, epigraph_flow[: block.epigraph_nodes.size], accuracy)

    # New penalties.

    def rebalance(self, weights: Floats, flow: Floats, least: float, *, diffuse: bool) -> float:
        """Fit the penalties to this flow, keeping slopes and flows. Return how far they moved."""
        block, penalties = self.block, self.penalties
        previous = penalties.of_groups, penalties.of_epigraphs
        sizes = block.gauge.flow_norms(block.stencil, flow)
        move = penalties.fit_groups(block, weights, sizes, self._multiplier, least, diffuse)
        penalties.fit_epigraphs(block, self.potential, self.epigraph_flow)
        self._take_penalties(*previous, flow)
        return move

    def squares(self, potential: Floats, flow: Floats) -> tuple[Floats, Floats]:
        """Return the squared norm of the slopes and of the flow in each group. Overwrites flow."""
        return self._local.squares(potential, flow)

    def stretch(self, of_groups: Floats, of_epigraphs: Floats, flow: Floats) -> None:
        """Multiply the inverse penalties, keeping the slopes and this flow."""
        penalties = self.penalties
        previous = penalties.of_groups, penalties.of_epigraphs
        limits = penalties.typical * np.array([1 / TUNING.contrast, TUNING.contrast])
        own_limits = limits / max(self.block.stencil.scale) ** 2
        penalties.of_groups = np.clip(previous[0] * of_groups, *limits)
        penalties.of_epigraphs = np.clip(previous[1] * of_epigraphs, *own_limits)
        self._take_penalties(*previous, flow)

    def refit(
        self, weights: Floats, flow: Floats, *, diffuse: bool, stretch: Floats | float
    ) -> float:
        if diffuse:
            self._steps, self._primal_weight = 0, None
        elif self._primal_weight is not None:
            self._primal_weight.follow(
                self._local.squares, self.inverse_penalty, self.potential, flow
            )
        elif self._steps >= LATE:
            self._primal_weight = PrimalWeight(self.potential, flow)
        late = 1.0 if self._primal_weight is None else self._primal_weight.stretch
        self.penalties.stretch = late * stretch
        move = self.rebalance(weights, flow, 0.0, diffuse=diffuse)
        self._single_refits -= 1
        self._choose_precision()
        return move

    def _take_penalties(self, previous: Floats, previous_own: Floats, flow: Floats) -> None:
        self._local.shift(previous, self.inverse_penalty, flow)
        self._global.refit()
        self.refresh()
        self._epigraph_z += (self.penalties.of_epigraphs - previous_own) * self.epigraph_flow

    def _step(self, reflect: Callable[..., None], projected: Floats) -> None:
        poisson, inverse = self._global, self.penalties.of_epigraphs
        kept = pull = self.epigraph_flow
        if pull.size:
            kept = self._epigraph_z - inverse * pull
            pull = (kept - poisson.epigraph_rises(self.potential)) / inverse - pull
        residual = poisson.residual(pull)
        reflect(self.inverse_penalty, projected, self.potential, residual)
        poisson.improve(residual)
        self._local.advance(self.potential, RELAXATION)
        if pull.size:
            self._epigraph_z += RELAXATION * (poisson.epigraph_rises(self.potential) - kept)
        self._steps += 1

    def _find_multiplier(
        self, prox: Prox, shortfall: float, inverse: float, weights: Floats
    ) -> None:
        """Find the multiplier of the projection onto ``distance <= rise - congestion``."""
        from scipy.optimize import brentq

        local = self._local
        assert not isinstance(local, GridStep)

        def excess(logarithm: float) -> float:
            multiplier = math.exp(logarithm)
            congestion = local.project(self.inverse_penalty, prox, multiplier, weights)[1]
            return shortfall - inverse * multiplier + congestion

        least = math.log(1e-12 * self.penalties.span / inverse)
        here = max(math.log(self._multiplier), least)
        step = math.copysign(0.02, excess(here))
        while (there := max(here + step, least)) != here and excess(there) * step > 0:
            here, step = there, 6 * step
        root = here if there == here else brentq(excess, here, there, xtol=1e-10)
        self._multiplier = math.exp(root)

    def _choose_precision(self) -> None:
        if not isinstance(self._local, LocalStep):
            block = self.block
            sizes = *self.penalties.magnitudes, *block.stencil.scale, np.abs(block.supply).sum()
            fits = min(sizes) > 1 / TUNING.single_range and max(sizes) < TUNING.single_range
            self._local.set_precision(
                np.float32 if fits and self._single_refits > 0 else np.float64
            )

"""Douglas-Rachford splitting for one potential:

    maximise  supply @ phi   subject to  l = slopes of phi,  norm(l) <= weight in each group.

A step projects z onto the limits (``local_step``), fits the potential to the reflected point
(``poisson_step``), and moves z by their difference. ``penalties`` weighs the groups.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic.engines.admm import primal_weight
from cvxgraph.backends.geodesic.engines.admm.grid_step import GridStep
from cvxgraph.backends.geodesic.engines.admm.local_step import RELAXATION, LocalStep
from cvxgraph.backends.geodesic.engines.admm.penalties import Penalties
from cvxgraph.backends.geodesic.engines.admm.poisson_step import PoissonStep
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import Field
from cvxgraph.runtime import bands

_Local = TypeVar("_Local", bound=LocalStep | GridStep)
_THREAD_ARCS = 10_000  # a smaller field's step is mostly Python, which runs on one thread
_Result = TypeVar("_Result")
_SINGLE_RANGE = 1e9  # of the data's magnitudes, so that their squares and ratios fit
_SINGLE_ACCURACY = 5e-9  # of a step, for a gap of 1e-5, which single precision still reaches
_SINGLE_REFITS = 8  # a solve that takes longer may need more digits than its tolerance suggests


class _State(Generic[_Local]):
    def __init__(self, field: Field, weights: Floats, amount: float, local: _Local) -> None:
        """``weights`` is a first guess at them, and ``amount`` one at the total flow."""
        self.field = field
        self._multiplier = amount if field.links_distance and field.power > 1 else field.coefficient
        self.penalties = Penalties(field, weights, amount, self._multiplier)
        self._local, self._global = local, PoissonStep(field, self.penalties)
        self._link_z, self.link_flow = np.zeros((2, field.link_nodes.size))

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
    def suits_a_thread(self) -> bool:
        """SciPy never frees a factor that another thread built, so the caller builds them all."""
        return self.field.stencil.num_arcs >= _THREAD_ARCS and self._global.is_prepared

    def resume(self, field: Field) -> None:
        """Go on with new data on the same stencil."""
        self.field = self._global.field = field
        self._local.advance(self.potential, 0.0)

    def rebalance(
        self, weights: Floats, flow: Floats, link_flow: Floats, least: float, *, diffuse: bool
    ) -> float:
        """Fit the penalties to this flow, keeping slopes and flows. Return how far they moved."""
        field, penalties = self.field, self.penalties
        previous, previous_links = penalties.of_groups, penalties.of_links
        sizes = field.stencil.flow_norms(flow, field.flow_norm)
        move = penalties.fit_groups(field, weights, sizes, self._multiplier, least, diffuse)
        penalties.fit_links(field, self.potential, link_flow)
        self._global.refit()
        self._local.shift(penalties.of_groups - previous, flow)
        self._local.advance(self.potential, 0.0)
        self._link_z += (penalties.of_links - previous_links) * link_flow
        return move

    def conserve(self, flow: Floats, link_flow: Floats, accuracy: float) -> None:
        self._global.conserve(flow, link_flow, accuracy)


class FieldState(_State[LocalStep]):
    """A field whose weights and links are settled in its projection, which only reads z."""

    def __init__(self, field: Field, weights: Floats, amount: float) -> None:
        super().__init__(field, weights, amount, LocalStep(field))

    def project(
        self, prox: Prox, link_centre: Floats, link_inverse: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Write the ``weights`` and ``link_flow``. Return the flow, and the links' values."""
        shortfall, inverse = link_centre - self._link_z, self.penalties.of_links + link_inverse
        if self.field.links_distance and self.field.power > 1:
            self._find_multiplier(prox, float(shortfall[0]), float(inverse[0]), weights)
            self.link_flow = np.array([-self._multiplier])
        else:
            self.link_flow = -shortfall / inverse
        flow = self._local.project(self.inverse_penalty, prox, self._multiplier, weights)[0]
        return flow, link_centre + link_inverse * self.link_flow

    def step(self, flow: Floats) -> None:
        """Finish the step whose projection gave this flow."""
        poisson, inverse = self._global, self.penalties.of_links
        link_slopes = self._link_z - inverse * self.link_flow
        miss = link_slopes - poisson.link_rises(self.potential)
        residual = poisson.residual(miss / inverse - self.link_flow)
        self._local.reflect(self.inverse_penalty, flow, self.potential, residual)
        poisson.improve(residual)
        self._local.advance(self.potential, RELAXATION)
        self._link_z += RELAXATION * (poisson.link_rises(self.potential) - link_slopes)

    def _find_multiplier(
        self, prox: Prox, shortfall: float, inverse: float, weights: Floats
    ) -> None:
        """Find the multiplier of the projection onto ``distance <= rise - congestion``."""
        from scipy.optimize import brentq

        def excess(logarithm: float) -> float:
            multiplier = math.exp(logarithm)
            congestion = self._local.project(self.inverse_penalty, prox, multiplier, weights)[1]
            return shortfall - inverse * multiplier + congestion

        least = math.log(1e-12 * self.penalties.span / inverse)
        here = max(math.log(self._multiplier), least)
        step = math.copysign(0.02, excess(here))
        while (there := max(here + step, least)) != here and excess(there) * step > 0:
            here, step = there, 6 * step
        root = here if there == here else brentq(excess, here, there, xtol=1e-10)
        self._multiplier = math.exp(root)


def side_by_side(states: Sequence[FieldState], work: Callable[[int], _Result]) -> list[_Result]:
    """Return ``work(index)`` for each field, which must touch no other field's arrays."""
    if all(state.suits_a_thread for state in states):
        return bands.run(work, [(index,) for index in range(len(states))])
    return [work(index) for index in range(len(states))]


class GivenWeightsState(_State[LocalStep | GridStep]):
    """A field without links, whose weights are chosen before each projection.

    On a grid, z is in single precision for as long as that meets the ``accuracy`` of a step.
    """

    def __init__(self, field: Field, weights: Floats, amount: float, accuracy: float) -> None:
        local = LocalStep(field) if field.stencil.cells is None else GridStep(field.stencil)
        super().__init__(field, weights, amount, local)
        self._steps = 0
        self._drift: primal_weight.Drift | None = None
        self.require(accuracy)

    def require(self, accuracy: float) -> None:
        self._single_refits = _SINGLE_REFITS if accuracy > _SINGLE_ACCURACY else 0
        self._choose_precision()

    def start_from(
        self, coarse: "GivenWeightsState", block: Ints, weights: Floats, flow: Floats
    ) -> None:
        """Before the first step, give each cell the slopes of its block, and this flow of it."""
        assert isinstance(self._local, GridStep)
        field, stencil = self.field, coarse.field.stencil
        sizes = stencil.flow_norms(flow, 2)[block]
        self.penalties.fit_groups(field, weights, sizes, self._multiplier, 0.0, diffuse=True)
        self.penalties.fit_links(field, coarse.potential, self.link_flow)
        self._global.refit()
        self._choose_precision()
        self._local.assign(block, stencil.slopes(coarse.potential), flow, self.inverse_penalty)
        self._local.advance(self.potential, 0.0)

    def flow_within(self, weights: Floats) -> Floats:
        return self._local.flow_within(self.inverse_penalty, weights)

    def step_within(self, weights: Floats) -> None:
        self._steps += 1
        residual = self._global.residual(self.link_flow)
        self._local.reflect_within(self.inverse_penalty, weights, self.potential, residual)
        self._global.improve(residual)
        self._local.advance(self.potential, RELAXATION)

    def correct_ridges(self, price: Floats) -> None:
        """On an upwind grid, make ``sizes - price * inverse_penalty`` the best weights."""
        assert isinstance(self._local, GridStep)
        self._local.correct_ridges(price, self.inverse_penalty)

    def refit(self, weights: Floats, flow: Floats, *, diffuse: bool) -> float:
        if diffuse:
            self._steps, self._drift = 0, None
        elif self._drift is not None:
            self._drift.follow(self.field.stencil, self.inverse_penalty, self.potential, flow)
        elif self._steps >= primal_weight.LATE:
            self._drift = primal_weight.Drift(self.potential, flow)
        self.penalties.stretch = 1.0 if self._drift is None else self._drift.stretch
        move = self.rebalance(weights, flow, self.link_flow, 0.0, diffuse=diffuse)
        self._single_refits -= 1
        self._choose_precision()
        return move

    def _choose_precision(self) -> None:
        if isinstance(self._local, GridStep):
            field = self.field
            sizes = *self.penalties.magnitudes, *field.stencil.scale, np.abs(field.supply).sum()
            fits = min(sizes) > 1 / _SINGLE_RANGE and max(sizes) < _SINGLE_RANGE
            self._local.set_precision(
                np.float32 if fits and self._single_refits > 0 else np.float64
            )

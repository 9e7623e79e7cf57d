"""What the three forms of ADMM share: their protocol, their stage, and their certificates."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines import graph_form, splitting
from cvxgraph.backends.engines.loop import Loop, Stage, WarmStart, require_finite
from cvxgraph.backends.geodesic.bounds import rerouting, upper
from cvxgraph.backends.geodesic.engines.admm.state import State
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.monitor import Monitor
from cvxgraph.domains.memory import return_freed_memory
from cvxgraph.domains.triangles import Triangles


class Admm(ABC):
    """``accuracy`` is how well a step meets the budgets, and ``given`` is a guess at x."""

    refit_spacing: ClassVar[float]  # the ratio of one refit's step to the last one's
    refits_late: ClassVar[bool] = False
    is_always_feasible: ClassVar[bool] = False  # its iterates meet every constraint on x
    states: Sequence[State]

    @abstractmethod
    def __init__(
        self, instance: GeodesicInstance, accuracy: float, given: Floats | None
    ) -> None: ...

    @abstractmethod
    def resume(self, instance: GeodesicInstance, accuracy: float) -> None:
        """Go on with new data of the same layout."""

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def iterate(self) -> Iterate:
        """Return the current point and multipliers. The point meets the budgets exactly."""

    @abstractmethod
    def rebalance(self, *, diffuse: bool = False) -> float:
        """Refit the penalties, and return the factor by which they moved."""

    @property
    def slowness(self) -> float:
        """The steps that it usually takes, as a multiple of those on a grid without diagonals."""
        has_diagonals = any(isinstance(state.block.stencil, Triangles) for state in self.states)
        return TUNING.diagonal_steps if has_diagonals else 1.0

    def coarse_start(self, monitor: Monitor) -> bool:
        """Before the first step, move to a coarser grid's solution. Tell whether it did."""
        return False

    def start_at(self, near: Iterate) -> bool:
        """Or else move to the solution of a similar problem, whose x it was given."""
        for state, potential, *flows in zip(
            self.states, near.potentials, near.flows, near.epigraph_flows, strict=True
        ):
            state.start_at(potential)
            state.add_flow(state.block.weights_at(near.x), *flows)
        return True

    @classmethod
    def cost(cls, instance: GeodesicInstance) -> float:
        return TUNING.usual_steps

    @classmethod
    def stage(cls, instance: GeodesicInstance, loop: Loop, start: WarmStart) -> Stage:
        tol, layout = loop.monitor.options.tol, (cls, *instance.layout())
        accuracy, is_refined, admm = splitting.BUDGET_ACCURACY * tol, False, start.resumed(layout)
        if is_warm := admm is not None:
            admm.rebalance(diffuse=True)
            admm.resume(instance, accuracy)
        else:
            admm = cls(instance, accuracy, start.given)
            is_warm = start.near is not None and admm.start_at(start.near)
            is_refined = not is_warm and admm.coarse_start(loop.monitor)
        schedule = splitting.Schedule(
            tol,
            cls.refit_spacing,
            warm=is_warm,
            watched=loop.is_watched,
            refits_late=cls.refits_late,
        )
        schedule.decelerate(admm.slowness)
        if is_refined:
            schedule.after_coarse_start()
        if start.given is not None:
            schedule.accelerate()

        def certify(step: int) -> None:
            admm.certify(instance, loop.tracker, schedule.expected_gap, step)
            if start.given is not None:  # measuring it may need the iterate's potentials
                loop.tracker.incumbent.consider(start.given, [s.potential for s in admm.states])

        for _ in splitting.run(admm, schedule, loop, certify):
            start.state = layout, admm
            yield
            start.state = None  # an engine that breaks down is no place to start from

    def certify(
        self, instance: GeodesicInstance, tracker: BoundTracker, gap: float, step: int
    ) -> None:
        """Offer the tracker this iterate's point and multipliers, which may prove this ``gap``."""
        iterate, previous = self.iterate(), tracker.incumbent.latest
        require_finite(iterate.x, *iterate.potentials, *iterate.flows)
        rows = sum(term.rows.size for term in instance.terms)

        def offer(multipliers: Iterate) -> None:
            return_freed_memory(rows)
            tracker.offer(upper.lagrangian(instance, multipliers))
            return_freed_memory(rows)

        return_freed_memory(rows)
        for state, *flows in zip(self.states, iterate.flows, iterate.epigraph_flows, strict=True):
            state.conserve(flows[0], flows[1], TUNING.flow_accuracy * gap)
        if tracker.may_be_infeasible:
            tracker.offer_ray(upper.farkas(instance, iterate))
        if previous is not None and step > TUNING.reroute_after * self.slowness:
            offer(rerouting.rerouted(instance, iterate, previous))
        if previous is None and instance.has_general_constraints and not self.is_always_feasible:
            offer(_without_constraints(instance, iterate))
        offer(iterate)
        del previous  # the search for the lower bound is the peak of memory
        tracker.incumbent.offer(iterate.x, iterate.potentials)


def _without_constraints(instance: GeodesicInstance, iterate: Iterate) -> Iterate:
    """Return the multipliers that ignore every further constraint: exact if none binds."""
    parts = list(zip(instance.blocks, iterate.flows, iterate.weight_gains, strict=True))
    return iterate._replace(
        flows=[flow * bool(block.supply.size) for block, flow, _ in parts],
        epigraph_flows=[0 * flow for flow in iterate.epigraph_flows],
        weight_gains=[
            None if block.may_be_negative(instance.polytope).size else gains
            for block, _, gains in parts
        ],
        term_duals=graph_form.without_constraints(instance, iterate.term_duals),
    )

"""``gdmp_admm``: Douglas-Rachford splitting between slopes and potentials, with a proven gap."""

import itertools
import math
from typing import Any, NamedTuple

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import rerouting
from cvxgraph.backends.geodesic.eliminated import Eliminated
from cvxgraph.backends.geodesic.instance import Field, FieldInstance, Iterate
from cvxgraph.backends.geodesic.lower import FieldIncumbent
from cvxgraph.backends.geodesic.rays import is_improving_ray
from cvxgraph.backends.geodesic.schedule import Schedule
from cvxgraph.backends.geodesic.split import Split
from cvxgraph.backends.geodesic.upper import FlowDuality
from cvxgraph.backends.geodesic.weight_space import WeightSpace
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.shared.outcome import Outcome, Point
from cvxgraph.backends.shared.verdict import Verdict

MAX_ITERS = 50_000
_LATE = 120  # steps; by now it pays to try a second flow
_BUDGET_ACCURACY = 1e-3  # of tol: how well a single step meets the budgets
_FLOW_ACCURACY = 0.1  # of the gap: how much flow a certificate may lose


class _WarmState(NamedTuple):
    engine: Eliminated | Split
    layout: tuple[Any, ...]


def solve(instance: FieldInstance, monitor: Monitor, previous: Any = None) -> Outcome:
    """Iterate until the gap is within tol. ``previous`` is the state of an earlier outcome."""
    tol = monitor.options.tol
    state, warm = _start(instance, _BUDGET_ACCURACY * tol, previous)
    engine, verdict = state.engine, Verdict(FieldIncumbent(instance), tol)
    watched = monitor.options.callback is not None
    schedule = Schedule(tol, engine.REBALANCE_SPACING, warm=warm, watched=watched)
    earlier: Point | None = None

    for iteration in itertools.count(1):
        engine.step()
        if monitor.must_stop(iteration, MAX_ITERS) or iteration >= schedule.next_check:
            if not _certify(instance, engine, verdict, schedule.expected_gap, iteration > _LATE):
                return Outcome.infeasible("the constraints contradict each other")
            monitor.record(iteration, verdict.lower, verdict.upper)
            if outcome := verdict.ending(iteration, monitor.stop_reason, state):
                return outcome
            if verdict.upper == math.inf and (later := verdict.incumbent.latest) is not None:
                if earlier is not None and is_improving_ray(instance, earlier, later):
                    return Outcome.unbounded("nothing limits the objective")
                earlier = later
            schedule.checked(iteration, min(verdict.gap, verdict.residual()))
        if iteration >= schedule.next_rebalance:
            schedule.rebalanced(iteration, engine.rebalance())
    raise AssertionError("unreachable")


def _certify(
    instance: FieldInstance, engine: Eliminated | Split, verdict: Verdict, gap: float, is_late: bool
) -> bool:
    """Offer the verdict this iterate's bounds. Returns False if they prove infeasibility."""
    iterate, previous = engine.iterate(), verdict.incumbent.latest
    for state, flow, links in zip(engine.fields, iterate.flows, iterate.link_flows, strict=True):
        state.conserve(flow, links, _flow_accuracy(state.field, gap))
    if previous is not None and is_late:
        rerouted = _rerouted(instance, iterate, previous)
        verdict.offer_dual(FlowDuality(instance, iterate._replace(flows=rerouted)).bound())
    duality = FlowDuality(instance, iterate)
    if verdict.incumbent.best is None and instance.is_open and duality.proves_infeasible():
        return False
    if previous is None and instance.is_open:
        verdict.offer_dual(duality.unconstrained_bound())
    verdict.offer_dual(duality.bound())
    del duality, previous  # the search for the lower bound is the peak of memory
    verdict.incumbent.offer(iterate.x, iterate.potentials)
    return True


def _rerouted(instance: FieldInstance, iterate: Iterate, previous: Point) -> list[Floats]:
    flows = []
    for index, field in enumerate(instance.fields):
        flow, better = iterate.flows[index], None
        if field.target is not None and not field.is_metric:
            if previous.potentials[index][field.target] <= 0:
                better = rerouting.free_route(field, instance.polytope)
            if better is None:
                weights = field.weights_at(iterate.x)
                better = rerouting.uphill(field, weights, iterate.potentials[index], flow)
        flows.append(flow.copy() if better is None else better)
    return flows


def _flow_accuracy(field: Field, gap: float) -> float:
    # A distance only loses what its flow leaks. Any other field pays for it in every group.
    return _FLOW_ACCURACY * gap / (1 if field.target is not None else field.stencil.num_groups)


def _start(instance: FieldInstance, accuracy: float, previous: Any) -> tuple[_WarmState, bool]:
    space = WeightSpace.of(instance)
    if space is not None and not Eliminated.accepts(instance):
        space = None
    layout = (space is None, *instance.layout())
    if isinstance(previous, _WarmState) and previous.layout == layout:
        previous.engine.rebalance(diffuse=True)
        if isinstance(previous.engine, Split):
            previous.engine.resume(instance, accuracy)
        elif space is not None:
            previous.engine.resume(instance, space, accuracy)
        return previous, True
    engine = Split(instance, accuracy) if space is None else Eliminated(instance, space, accuracy)
    return _WarmState(engine, layout), False

"""``gdmp_admm``: Douglas-Rachford splitting between slopes and potentials, with a proven gap."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.engines.splitting import Schedule
from cvxgraph.backends.geodesic.bounds import rerouting, upper
from cvxgraph.backends.geodesic.bounds.lower import GeodesicIncumbent
from cvxgraph.backends.geodesic.engines import conic, kelley
from cvxgraph.backends.geodesic.engines.admm import nested
from cvxgraph.backends.geodesic.engines.admm.graph_form import GraphFormAdmm
from cvxgraph.backends.geodesic.engines.admm.least_cost import LeastCostAdmm
from cvxgraph.backends.geodesic.engines.admm.reduced import ReducedAdmm
from cvxgraph.backends.geodesic.engines.admm.state import BlockState, GivenWeightsState
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate, PotentialBlock
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess, scaling
from cvxgraph.backends.problem.outcome import Outcome, Point
from cvxgraph.linalg.multigrid.poisson import DIRECT_LIMIT

MAX_ITERS = 50_000
_GRID_SPEEDUP = 5  # of a step by vectorised kernels and multigrid, over the general one
_LATE = 120  # steps; by now it pays to try a second flow
_BUDGET_ACCURACY = 1e-3  # of tol: how well a single step meets the budgets
_FLOW_ACCURACY = 0.1  # of the gap: how much flow a certificate may lose


_Engine = ReducedAdmm | LeastCostAdmm | GraphFormAdmm


class _WarmState(NamedTuple):
    engine: _Engine
    layout: tuple[Any, ...]


def solve(instance: GeodesicInstance, monitor: Monitor, previous: Any = None) -> Outcome:
    """Iterate until the gap is within tol.

    ``previous`` is the state of an earlier outcome, or a guess at x with NaN for what is not known.
    """
    instance, restore = scaling.balanced(instance, partial(conic.magnitudes, instance))
    tol, incumbent = monitor.options.tol, GeodesicIncumbent(instance)
    loop, state = Loop(BoundTracker(incumbent, tol), monitor, MAX_ITERS), None
    is_guess = isinstance(previous, np.ndarray)
    given = guess.completed(instance.polytope, previous) if is_guess else None

    def steps() -> Stage:
        nonlocal state
        valid, levels = _start(instance, _BUDGET_ACCURACY * tol, previous, given, monitor)
        engine, tracker = valid.engine, loop.tracker
        schedule = Schedule(
            tol,
            engine.REBALANCE_SPACING,
            warm=valid is previous,
            watched=loop.is_watched,
            refits_late=not isinstance(engine, GraphFormAdmm),
        )
        if levels:
            schedule.after_coarse_start(levels)
        if given is not None:
            schedule.accelerate()
        for step in itertools.count(1):
            engine.step()
            if loop.count() or step >= schedule.next_check:
                _certify(instance, engine, tracker, schedule.expected_gap, step > _LATE)
                if given is not None:  # measuring it may need the iterate's potentials
                    incumbent.consider(given, [block.potential for block in engine.blocks])
                state = valid
                yield
                state = None  # an engine that breaks down is no place to start from
                schedule.checked(step, _expected(tracker))
            if step >= schedule.next_rebalance:
                schedule.rebalanced(step, engine.rebalance())

    first_order = steps()
    stages = loop.with_interior_point(
        first_order, lambda: _interior_point_cost(instance, state), conic.stage(instance, loop)
    )
    if kelley.suits(instance) and not isinstance(previous, _WarmState):
        stages.insert(0, kelley.stage(instance, loop, given))
    outcome = restore(loop.run(stages, incumbent.offer_guess))
    return outcome if outcome.point is None else replace(outcome, state=state)


def _interior_point_cost(instance: GeodesicInstance, state: _WarmState | None) -> float:
    """Return the work of the interior point method, in steps of this engine."""
    stencils = [block.stencil for block in instance.blocks]
    is_large = all(s.cells is not None and s.num_nodes > DIRECT_LIMIT for s in stencils)
    is_quick = is_large and state is not None and not isinstance(state.engine, GraphFormAdmm)
    return conic.cost(instance) * (_GRID_SPEEDUP if is_quick else 1)


def _expected(tracker: BoundTracker) -> float:
    """A proof lags behind the residuals, by no more than a digit as a rule."""
    return min(tracker.gap, 10 * tracker.estimated_gap)


def _certify(
    instance: GeodesicInstance,
    engine: _Engine,
    tracker: BoundTracker,
    gap: float,
    is_late: bool,
) -> None:
    """Offer the tracker this iterate's point and multipliers."""
    iterate, previous = engine.iterate(), tracker.incumbent.latest
    require_finite(iterate.x, *iterate.potentials, *iterate.flows)
    states: Sequence[BlockState | GivenWeightsState] = engine.blocks
    for state, flow, epigraphs in zip(states, iterate.flows, iterate.epigraph_flows, strict=True):
        state.conserve(
            flow, epigraphs[: state.block.epigraph_nodes.size], _flow_accuracy(state.block, gap)
        )
    if tracker.may_be_infeasible:
        tracker.offer_ray(upper.farkas(instance, iterate))
    if previous is not None and is_late:
        rerouted = _rerouted(instance, iterate, previous)
        tracker.offer(upper.lagrangian(instance, iterate._replace(flows=rerouted)))
    if (
        previous is None
        and instance.has_general_constraints
        and not isinstance(engine, ReducedAdmm)
    ):
        tracker.offer(upper.lagrangian(instance, _unconstrained(instance, iterate)))
    tracker.offer(upper.lagrangian(instance, iterate))
    del previous  # the search for the lower bound is the peak of memory
    tracker.incumbent.offer(iterate.x, iterate.potentials)


def _unconstrained(instance: GeodesicInstance, iterate: Iterate) -> Iterate:
    """Return the multipliers that ignore every further constraint: exact if none binds."""
    duals = zip(instance.terms, iterate.term_duals, strict=True)
    return iterate._replace(
        flows=[
            f.copy() * bool(block.supply.size)
            for block, f in zip(instance.blocks, iterate.flows, strict=True)
        ],
        epigraph_flows=[0 * epigraphs for epigraphs in iterate.epigraph_flows],
        weight_gains=[
            None if gains is None else gains * block.is_metric
            for block, gains in zip(instance.blocks, iterate.weight_gains, strict=True)
        ],
        term_duals=[0 * dual if term.is_constraint else dual for term, dual in duals],
    )


def _rerouted(instance: GeodesicInstance, iterate: Iterate, previous: Point) -> list[Floats]:
    flows = []
    for index, block in enumerate(instance.blocks):
        flow, better = iterate.flows[index], None
        if block.target is not None and not block.is_metric:
            if previous.potentials[index][block.target] <= 0:
                better = rerouting.free_route(block, instance.polytope)
            if better is None:
                weights = block.weights_at(iterate.x)
                better = rerouting.uphill(block, weights, iterate.potentials[index], flow)
        flows.append(flow.copy() if better is None else better)
    return flows


def _flow_accuracy(block: PotentialBlock, gap: float) -> float:
    # A distance only loses what its flow leaks. Any other block pays for it along a path.
    return _FLOW_ACCURACY * gap / (1 if block.target is not None else block.stencil.num_nodes**0.5)


def _start(
    instance: GeodesicInstance,
    accuracy: float,
    previous: Any,
    given: Floats | None,
    monitor: Monitor,
) -> tuple[_WarmState, int]:
    """Return the engine, and the number of coarser grids that it was started from."""
    kind: type[ReducedAdmm | LeastCostAdmm] = ReducedAdmm
    space = WeightSpace.of(instance)
    if space is None or not ReducedAdmm.accepts(instance):
        kind, space = LeastCostAdmm, LeastCostAdmm.space_of(instance)
    layout = (space and kind, *instance.layout())
    if isinstance(previous, _WarmState) and previous.layout == layout:
        previous.engine.rebalance(diffuse=True)
        if isinstance(previous.engine, GraphFormAdmm):
            previous.engine.resume(instance, accuracy)
        elif space is not None:
            previous.engine.resume(instance, space, accuracy)
        return previous, 0
    engine = (
        GraphFormAdmm(instance, accuracy, given)
        if space is None
        else kind(instance, space, accuracy)
    )
    if isinstance(engine, LeastCostAdmm) and given is not None:
        engine.start_from(instance, given)
    if isinstance(engine, ReducedAdmm) and space is not None:
        return _WarmState(engine, layout), nested.start(engine, space, monitor)
    return _WarmState(engine, layout), 0

"""The engines for a continuous geodesic problem, and the order in which they run."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines.loop import Engine, Loop, Stage, WarmStart
from cvxgraph.backends.geodesic.bounds.lower import GeodesicIncumbent
from cvxgraph.backends.geodesic.engines import conic, kelley, min_cost_flow, path_based, subgradient
from cvxgraph.backends.geodesic.engines.admm.arrival import ArrivalAdmm
from cvxgraph.backends.geodesic.engines.admm.graph_form import GraphFormAdmm
from cvxgraph.backends.geodesic.engines.admm.least_cost import LeastCostAdmm
from cvxgraph.backends.geodesic.engines.admm.reduced import ReducedAdmm
from cvxgraph.backends.geodesic.engines.scenarios import solve as scenarios
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.geodesic.model.isotropic import Isotropic
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess, scaling
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.domains.memory import fits
from cvxgraph.runtime.ranks import Communicator

_Engine = Engine[GeodesicInstance, WarmStart]

KELLEY = _Engine("Kelley", kelley.stage, kelley.accepts)
PATH_BASED = _Engine(
    "path-based", path_based.stage, lambda each: kelley.accepts(each) and path_based.accepts(each)
)
REDUCED = _Engine("reduced ADMM", ReducedAdmm.stage, ReducedAdmm.accepts, ReducedAdmm.cost)
LEAST_COST = _Engine(
    "least-cost ADMM", LeastCostAdmm.stage, LeastCostAdmm.accepts, ReducedAdmm.cost
)
ARRIVAL = _Engine("arrival ADMM", ArrivalAdmm.stage, ArrivalAdmm.accepts, ReducedAdmm.cost)
GRAPH_FORM = _Engine("graph form ADMM", GraphFormAdmm.stage, cost=GraphFormAdmm.cost)
INTERIOR_POINT = _Engine("interior point", conic.stage, cost=conic.cost)
MIN_COST_FLOW = _Engine(min_cost_flow.NAME, min_cost_flow.stage, min_cost_flow.accepts)
SUBGRADIENT = _Engine("subgradient", subgradient.stage, WeightSpace.is_one_distance)

_OPENINGS = PATH_BASED, KELLEY  # each that accepts runs first, for as long as it makes progress
_SPLITTINGS = REDUCED, LEAST_COST, ARRIVAL, GRAPH_FORM  # the first that accepts runs next
_MAX_ITERS = {None: 50_000, SUBGRADIENT: 20_000}
# On a graph, ADMM takes about this many steps over the root of tol, each the work of a few paths.
_GRAPH_STEPS, _PATHS_PER_STEP, _ADMM_BYTES_PER_EDGE = 4.0, 6.0, 800


def solve(
    instance: GeodesicInstance,
    monitor: Monitor,
    previous: Any = None,
    only: _Engine | None = None,
    ranks: Communicator | None = None,
    *,
    flow_first: bool = False,
) -> Outcome:
    """Iterate until the gap is within tol, with the engines of ``gdmp_admm`` or ``only`` one.

    ``previous`` is the state of an earlier outcome, a similar problem's iterate, or a guess at x
    with NaN for what is not known.
    ``ranks`` divide an instance in which ``scenarios.obstacle`` finds nothing. With ``flow_first``,
    min-cost flow runs, which must accept the instance, unless ADMM is forecast to be quicker.
    """
    if (isotropic := Isotropic.of(instance)) is not None:
        if isinstance(previous, np.ndarray):
            previous = isotropic.guess(guess.completed(instance.polytope, previous))
        return isotropic.restore(solve(isotropic.instance, monitor, previous, only, ranks))
    original = instance
    instance, restore = scaling.balanced(instance, partial(conic.magnitudes, instance))
    start = WarmStart(previous)
    if isinstance(previous, np.ndarray):
        start = WarmStart(given=guess.completed(instance.polytope, previous))
    elif isinstance(previous, Iterate):
        start = WarmStart(given=previous.x, near=previous if instance is original else None)
    if ranks is not None:
        outcome = scenarios.solve(instance, monitor, start, ranks, _alone)
    elif only is None and scenarios.is_quicker(instance):
        around = partial(_until_slow, instance, start, partial(scenarios.cost, instance))
        outcome = scenarios.solve(instance, monitor, start, Communicator(), around)
    else:
        incumbent = GeodesicIncumbent(instance)
        tracker = BoundTracker(incumbent, monitor.options.tol)
        loop = Loop(tracker, monitor, _MAX_ITERS.get(only, math.inf))
        plan = _flow_first if flow_first else _stages
        stages = [loop.stage(only, instance, start)] if only else plan(instance, loop, start)
        outcome = loop.run(stages, incumbent.offer_guess)
    outcome = restore(outcome)
    return outcome if outcome.point is None else replace(outcome, state=start.state)


def _stages(instance: GeodesicInstance, loop: Loop, start: WarmStart) -> list[Stage]:
    admm = next(engine for engine in _SPLITTINGS if engine.accepts(instance))
    openings = [e for e in _OPENINGS if start.previous is None and e.accepts(instance)]
    if instance.terms:  # the simplex master meets polyhedral terms exactly, so it goes first
        openings.reverse()
    stages = [loop.stage(engine, instance, start) for engine in openings]
    steps = loop.stage(admm, instance, start)
    return stages + _until_slow(instance, start, lambda: admm.cost(instance), loop, steps)


def _flow_first(instance: GeodesicInstance, loop: Loop, start: WarmStart) -> list[Stage]:
    """ADMM gets as much work as the paths that are left would take, and then they go on."""
    paths = min_cost_flow.Paths(instance, loop)
    admm = next(engine for engine in _SPLITTINGS if engine.accepts(instance))

    def steps() -> Stage:
        last = loop.iteration + paths.left / _PATHS_PER_STEP
        for _ in loop.stage(admm, instance, start):
            yield
            if loop.iteration >= last:
                return

    if not fits(_ADMM_BYTES_PER_EDGE * instance.blocks[0].stencil.num_arcs):
        return [paths.stage()]
    usual = _GRAPH_STEPS / math.sqrt(min(loop.monitor.options.tol, 1e-3))
    return [paths.stage(_PATHS_PER_STEP * usual), steps(), paths.stage()]


def _until_slow(
    instance: GeodesicInstance, start: WarmStart, cost: Callable[[], float], loop: Loop, admm: Stage
) -> list[Stage]:
    """ADMM hands over to the interior point method once that is forecast to be quicker."""

    def steps_of_admm() -> float:
        return INTERIOR_POINT.cost(instance) * (GRAPH_FORM.cost(instance) / cost())

    last = loop.stage(INTERIOR_POINT, instance, start)
    return loop.with_interior_point(admm, steps_of_admm, last)


def _alone(loop: Loop, admm: Stage) -> list[Stage]:
    """The interior point method would need all scenarios on one rank."""
    return loop.with_interior_point(admm, lambda: math.inf, iter(()))

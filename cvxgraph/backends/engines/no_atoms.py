"""An instance in which no graph atom is left: graph form ADMM, then the interior point method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates import incumbent
from cvxgraph.backends.certificates.duality import Lagrangian
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.certificates.repair import Multipliers, fitted_to_squares
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines import graph_form, lifting, splitting
from cvxgraph.backends.engines.interior import Solution
from cvxgraph.backends.engines.loop import Engine, Loop, Stage, require_finite
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess, scaling
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.problem.outcome import Outcome, Point
from cvxgraph.linalg.vectors import dot

_MAX_ITERS = 50_000
_LEVELS = 8.0 ** np.arange(-16, 17)


def solve(instance: Instance, monitor: Monitor) -> Outcome:
    instance, restore = scaling.balanced(instance, partial(_magnitudes, instance))
    best, x = _Incumbent(instance, has_epigraphs=False), guess.design(instance.polytope)
    loop = Loop(BoundTracker(best, monitor.options.tol), monitor, _MAX_ITERS)
    engines = Engine("graph form ADMM", _admm), Engine("interior point", _interior_point)
    steps, last = (loop.stage(engine, instance, x) for engine in engines)
    stages = loop.with_interior_point(steps, partial(lifting.cost, instance), last)
    return restore(loop.run(stages, lambda: best.offer(x, [])))


class _Incumbent(incumbent.Incumbent):
    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        return incumbent.assess(self.instance, x, [], 0.0)

    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth:
        return Growth(0.0)

    def _mix(self, point: Point, anchor: Point, share: float) -> Point:
        x, polytope = point.x + share * (anchor.x - point.x), self.instance.polytope
        return self.complete(np.clip(x, polytope.lower, polytope.upper), [])


@dataclass
class _NoBlocks(graph_form.Blocks):
    """Without blocks, the first copy is that of x, and the other rows inherit its penalty."""

    penalty: Floats

    def penalties(self) -> Floats:
        return self.penalty


def _in_own_units(instance: Instance) -> tuple[Floats, _NoBlocks] | None:
    """Return the best level point and a penalty for its size, if nonlinear costs make it best."""
    costs = [term for term in instance.terms if not term.is_constraint]
    if not costs or instance.compiled is not None:
        return None
    x = max(_level_points(instance), key=lambda point: point.value).x
    energy = sum(abs(term.assess(2 * x).cost - term.assess(x).cost) for term in costs)
    energy += 0.0 if instance.cost is None else dot(np.abs(instance.cost), np.abs(x))
    if not (_LEVELS[1] < np.abs(x).mean() < _LEVELS[-2] and 0 < energy < np.inf):
        return None
    return x, _NoBlocks(np.full(x.size, energy / dot(x, x)))


def _level_points(instance: Instance) -> Iterator[Point]:
    """Rise until the value falls, or the polytope ends: projections from afar are slow."""
    least, best = guess.least(instance.polytope), -np.inf
    for level in _LEVELS:
        x = guess.nearest(instance.polytope, least + level)
        yield (point := incumbent.assess(instance, x, [], 0.0))
        is_outside = 8 * np.abs(x - least).max() < level and (x != least).any()
        if is_outside or point.value < best - 0.1 * abs(best):
            return
        best = max(best, point.value)


def _admm(instance: Instance, loop: Loop, start: Floats) -> Stage:
    tol = loop.monitor.options.tol
    blocks = graph_form.Blocks()
    if (found := _in_own_units(instance)) is not None:
        start, blocks = found
        loop.tracker.incumbent.consider(start, [])  # an early iterate may lie on a logarithm's pole
    admm = graph_form.GraphForm(instance, blocks, start, splitting.BUDGET_ACCURACY * tol)

    def certify(step: int) -> None:
        x, (prices, duals), _ = admm.solution()
        require_finite(x)
        if loop.tracker.incumbent.latest is None and instance.has_general_constraints:
            slack = Multipliers(prices, graph_form.without_constraints(instance, duals))
            loop.tracker.offer(Lagrangian(instance, x, slack))
        _offer(instance, loop.tracker, x, Multipliers(prices, duals))

    schedule = splitting.Schedule(
        tol, graph_form.REFIT_SPACING, warm=False, watched=loop.is_watched
    )
    return splitting.run(admm, schedule, loop, certify)


def _interior_point(instance: Instance, loop: Loop, start: Floats) -> Stage:
    cones = lifting.Lifting(instance, _magnitudes(instance))

    def offer(solution: Solution) -> None:
        require_finite(solution.point, solution.duals)
        _offer(instance, loop.tracker, cones.design(solution), cones.multipliers(solution))

    return cones.follow(loop, offer)


def _offer(instance: Instance, tracker: BoundTracker, x: Floats, multipliers: Multipliers) -> None:
    if tracker.may_be_infeasible:
        tracker.offer_ray(Lagrangian(replace(instance, cost=None), x, multipliers))
    if (fitted := fitted_to_squares(instance, multipliers)) is not None:
        tracker.offer(Lagrangian(instance, x, fitted))
    tracker.offer(Lagrangian(instance, x, multipliers))
    tracker.incumbent.offer(x, [])


def _magnitudes(instance: Instance) -> Floats:
    return scaling.magnitudes(instance, guess.design(instance.polytope))

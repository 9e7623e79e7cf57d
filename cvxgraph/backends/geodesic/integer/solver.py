"""``gdmp_integer``: relax for a bound, dive and exchange for a good choice, then search a tree."""

import math
from collections.abc import Callable

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.geodesic.integer import diving, heuristics
from cvxgraph.backends.geodesic.integer.branching import RelaxationTree
from cvxgraph.backends.geodesic.integer.choices import Choices
from cvxgraph.backends.geodesic.integer.demands import Demands
from cvxgraph.backends.geodesic.integer.pool import Pool
from cvxgraph.backends.geodesic.integer.relaxations import Continuous, Relaxation
from cvxgraph.backends.geodesic.integer.route_tree import RouteTree
from cvxgraph.backends.geodesic.integer.rows import Box, Rows
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.mip.branch_and_bound import Node, search
from cvxgraph.backends.mip.ending import ending
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.status import Status

# Steps of ADMM, whose bound holds wherever it stops.
_ROOT_STEPS, _DIVE_STEPS = 1000, 100
# Expansions without ``exact``: a second or two.
_ROUTE_SLICES, _LINEAR_NODES, _OTHER_NODES = 320, 200, 8


def solve(
    instance: GeodesicInstance,
    integer: Bools,
    monitor: Monitor,
    *,
    exact: bool = False,
    seed: int = 0,
    start: Floats | None = None,
    until: Callable[[], bool] = lambda: False,
) -> Outcome:
    """The rows must bound the ``integer`` columns. ``start`` is a guess, and may hold NaN.

    ``unbounded`` is said of the relaxation. It holds if some choice is feasible. ``until`` is asked
    between expansions, and ends the search.
    """
    rows, polytope = Rows(instance, integer), instance.polytope
    if (box := rows.tightened(Box(polytope.lower, polytope.upper))) is None:
        return ending(monitor, None, -math.inf)
    choices, tol = Choices(instance, integer, rows, box, monitor), monitor.options.tol / 2
    continuous = Continuous(choices.instance, monitor, _ROOT_STEPS)
    relaxation: Relaxation = continuous
    if choices.is_small and not continuous.is_flow and choices.linear is not None:
        relaxation = choices.linear
    bound, x, _ = relaxation.relax(box, max(tol, diving.ROUGH / 6))
    if bound == math.inf:
        relaxed = Continuous(choices.instance, monitor, None).solve(box, tol)
        if relaxed.status is Status.UNBOUNDED:
            return relaxed
        bound, x = relaxed.upper, None if relaxed.point is None else relaxed.point.x
    if bound == -math.inf:
        return ending(monitor, None, bound)

    x, continuous.steps = guess.design(choices.instance.polytope) if x is None else x, _DIVE_STEPS
    bound, pool = choices.floor(bound), _pool(choices, x, exact)
    _first_choices(choices, x, start)
    if _improve(choices, relaxation, x, bound, seed, pool):
        bound = _search(choices, bound, pool, seed, exact, until)
    return ending(monitor, choices.best, bound)


def _pool(choices: Choices, x: Floats, exact: bool) -> Pool | None:
    """Return the rows for a search over routes, if the instance suits one."""
    are_paths = all(block.stencil.widest == 1 for block in choices.instance.blocks)
    if not (choices.are_swept and (exact or are_paths or choices.steps_in(x) <= heuristics.FEW)):
        return None
    demands = Demands.of(choices, x)
    suits = demands is not None and demands.is_exact and demands.span.max() == 1
    return Pool(demands) if demands is not None and suits else None


def _first_choices(choices: Choices, x: Floats, start: Floats | None) -> None:
    """Try what is quick, so that even a solve without any time has a choice as a rule."""
    box, integer = choices.box, choices.integer
    if start is not None:
        choices.offer(np.where(np.isfinite(start), start, x))
    diving.round_off(choices, box, x)
    for sense in (1, -1):
        if choices.best is None:
            corner = np.where(sense * choices.way > 0, box.upper, box.lower)
            diving.round_off(choices, box, np.where(integer, corner, x))


def _improve(
    choices: Choices, relaxation: Relaxation, x: Floats, bound: float, seed: int, pool: Pool | None
) -> bool:
    """Run the heuristics. Tell whether a gap is left, and time to close it."""
    if not choices.goes_on(bound):
        return False
    starts = []
    for end in heuristics.dives(choices, relaxation, x):
        starts += [] if end is None else [end]
        if not choices.goes_on(bound):
            return False
    if choices.best is not None and not any(np.array_equal(choices.best.x, end) for end in starts):
        starts.append(choices.best.x)
    return all(choices.goes_on(bound) for _ in heuristics.exchanges(choices, starts, seed, pool))


def _search(
    choices: Choices,
    bound: float,
    pool: Pool | None,
    seed: int,
    exact: bool,
    until: Callable[[], bool],
) -> float:
    """Without ``exact`` the search is short, unless there is no choice yet."""
    tree: RouteTree | RelaxationTree
    if pool is not None:
        tree, most = RouteTree(choices, pool, seed), _ROUTE_SLICES
    elif exact or choices.is_small or choices.best is None:
        linear = choices.linear
        nodes = linear or Continuous(choices.instance, choices.monitor, _ROOT_STEPS)
        tree, most = RelaxationTree(choices, nodes), _LINEAR_NODES if linear else _OTHER_NODES
    else:
        return bound

    def is_enough() -> bool:
        return (not exact and choices.best is not None and tree.expansions >= most) or until()

    return search(tree, Node(bound, tree.root), choices.monitor, until=is_enough)

"""``gdmp_integer``: relax for a bound, dive and exchange for a good choice, then search on."""

import math

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.geodesic.instance import FieldInstance
from cvxgraph.backends.geodesic.integer import diving
from cvxgraph.backends.geodesic.integer.branching import RelaxationTree
from cvxgraph.backends.geodesic.integer.choices import Choices
from cvxgraph.backends.geodesic.integer.relaxations import Continuous, Relaxation
from cvxgraph.backends.geodesic.integer.rows import Box, Rows
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.report import Status
from cvxgraph.backends.search.branch_and_bound import Node, search
from cvxgraph.backends.search.ending import ending
from cvxgraph.backends.shared import guess
from cvxgraph.backends.shared.outcome import Outcome

_STEPS = 1000  # of ADMM for one relaxation, whose bound holds wherever it stops
_BATCHES = 10


def solve(
    instance: FieldInstance,
    whole: Bools,
    monitor: Monitor,
    *,
    exact: bool = False,
    seed: int = 0,
    start: Floats | None = None,
) -> Outcome:
    """The rows must bound the ``whole`` columns. ``start`` is a guess, with NaN where it has none.

    ``unbounded`` is said of the relaxation. It holds if some choice is feasible.
    """
    rows, polytope = Rows(instance, whole), instance.polytope
    if (box := rows.tightened(Box(polytope.lower, polytope.upper))) is None:
        return ending(monitor, None, -math.inf)
    choices = Choices(instance, whole, rows, box, monitor)
    continuous = Continuous(choices.instance, monitor, _STEPS)
    relaxation: Relaxation = (choices.is_small and choices.linear) or continuous
    bound, x, _ = relaxation.relax(box, monitor.options.tol / 2)
    if bound == math.inf:
        relaxed = Continuous(choices.instance, monitor, None).solve(box, monitor.options.tol / 2)
        if relaxed.status is Status.UNBOUNDED:
            return relaxed
        bound, x = relaxed.upper, relaxed.point and relaxed.point.x
    if bound == -math.inf:
        return ending(monitor, None, bound)

    bound, x = choices.floor(bound), guess.design(choices.instance.polytope) if x is None else x
    if start is not None:
        choices.offer(np.where(np.isfinite(start), start, x))
    diving.round_off(choices, box, x)
    if choices.goes_on(bound):
        diving.dive(choices, relaxation, box, x, _BATCHES)
    if choices.goes_on(bound) and (exact or choices.best is None):
        tree = RelaxationTree(choices, choices.linear or continuous)
        root = Node(bound, tree.root)
        bound = search(tree, root, monitor, until=lambda: not exact and choices.best is not None)
    return ending(monitor, choices.best, bound)

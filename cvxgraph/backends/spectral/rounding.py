"""Boolean designs: relax, round, and improve by exchanges. The relaxation gives the bound."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.incumbent import assess
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.report import Status
from cvxgraph.backends.shared.instance import Instance
from cvxgraph.backends.shared.outcome import Outcome, Point
from cvxgraph.backends.spectral import bounds, feasibility, neighbours, relaxation
from cvxgraph.backends.spectral.choices import Choices
from cvxgraph.backends.spectral.exchange import Candidate, Search
from cvxgraph.backends.spectral.instance import Design
from cvxgraph.backends.spectral.oracle import Oracle

_RELAXATION_STEPS = 300  # rounding needs no more, and the bound holds wherever it stops
_SAMPLES, _ROUNDS = 12, 250
_GREEDY_BATCHES = 10
_NO_CHOICE = "no 0/1 choice meets the constraints"


def with_integral_box(design: Design) -> Design:
    polytope, (quantity,) = design.rest.polytope, design.quantities
    low, high = np.ceil(polytope.lower - 1e-9) + 0.0, np.floor(polytope.upper + 1e-9)
    if (link := quantity.link) is not None:
        low[link], high[link] = polytope.lower[link], polytope.upper[link]
    box = replace(polytope, lower=low, upper=high)
    return replace(design, rest=replace(design.rest, polytope=box))


def cannot_connect(design: Design, oracle: Oracle) -> bool:
    """Tell whether some budget cannot pay for even the cheapest edges that a connection needs."""
    (quantity,), polytope = design.quantities, design.rest.polytope
    matrix = quantity.weights.sparse
    if (matrix.data < 0).any() or np.bincount(matrix.indices).max(initial=0) > 1:
        return False
    parts = oracle.pattern.components(quantity.weights.range(polytope.lower, polytope.upper)[0])[0]
    usable = (polytope.lower < polytope.upper) & (matrix.sum(axis=0) > 0)
    for charges, room in zip(polytope.budgets.toarray(), polytope.room, strict=True):
        if charges.min() >= 0 and np.sort(charges[usable])[: parts - 1].sum() > room * (1 + 1e-9):
            return True
    return False


def without_quantities(rest: Instance, monitor: Monitor) -> Outcome:
    """What is left of a problem whose connectivity is constant."""
    worth = np.zeros(rest.size) if rest.cost is None else -rest.cost
    gap = min(monitor.options.tol, 1e-3) / 10
    x, upper = Choices(rest, None, monitor).best(worth, constant=rest.constant, gap=gap)
    if x is None:
        return Outcome.infeasible(_NO_CHOICE) if upper == -math.inf else _no_choice(monitor, upper)
    point = assess(rest, x, [], 0.0)
    if upper - point.value <= 1e-12 * (np.abs(worth) @ x + abs(rest.constant)):  # rounding
        upper = point.value
    return _ending(monitor, point, upper)


def solve(
    design: Design, oracle: Oracle, centre: Floats, monitor: Monitor, previous: Any, seed: int
) -> Outcome:
    relaxed = relaxation.solve(
        design, [oracle], centre, monitor, previous, patience=_RELAXATION_STEPS
    )
    if relaxed.point is None:
        return relaxed
    search, shares = Search(design, oracle, seed, monitor), relaxed.point.x
    if (first := search.rounded(shares, sample=False)) is not None:
        samples = [
            search.rounded(shares, sample=True) for _ in range(_SAMPLES) if not search.must_stop()
        ]
        _improve(search, [first, *(start for start in samples if start is not None)], shares)
    if search.best is None:
        if not feasibility.restore(search, shares):
            return Outcome.infeasible(_NO_CHOICE)
        if search.best is None:
            return _no_choice(monitor, relaxed.upper)
        _improve(search, [search.best], shares)

    point = bounds.SpectralIncumbent(design, [oracle], 1e-7).complete(search.best.x.copy(), [])
    monitor.record(monitor.history[-1].iteration, point.value, relaxed.upper)
    return replace(_ending(monitor, point, relaxed.upper), state=relaxed.state)


def _ending(monitor: Monitor, point: Point, upper: float) -> Outcome:
    if monitor.gap(point.value, upper) <= monitor.options.tol:
        status, message = Status.OPTIMAL, "optimal: the gap is proven to be within tol"
    elif monitor.is_stopped:
        status, message = Status.USER_LIMIT, f"the solve {monitor.stop_reason}"
    else:
        status = Status.OPTIMAL_INACCURATE
        message = "a feasible choice; the gap is to the relaxation's bound"
    return Outcome(status, message, point.value, upper, point)


def _no_choice(monitor: Monitor, upper: float) -> Outcome:
    ended = monitor.stop_reason if monitor.is_stopped else "gave up"
    message = f"the solve {ended} with no feasible 0/1 choice, and no proof that there is none"
    return Outcome(Status.USER_LIMIT, message, -math.inf, upper)


def _improve(search: Search, starts: list[Candidate], relaxed: Floats) -> None:
    count = relaxed[search.choices.free].sum()
    pattern = search.oracle.pattern
    is_affordable = (
        not pattern.sparse or count * pattern.work <= search.quantity.function.greedy_work
    )
    batch = 1 if is_affordable else math.ceil(count / _GREEDY_BATCHES)
    if search.must_stop():
        return
    greedy = search.greedy(search.choices.least, batch)
    if search.quantity.coefficient:
        if search.cost.any():  # with a high price, even a disconnected graph can be best
            search.evaluate(
                search.choices.fill(search.choices.least, np.flatnonzero(search.cost < 0))
            )
        feasible = [start for start in [*starts, greedy] if search.choices.allows(start.x)]
        search.exchange(max(feasible, key=lambda start: start.smooth), _ROUNDS)
    else:
        for start in [greedy, *(search.greedy(start.x, batch) for start in starts[:3])]:
            if search.meets(start):
                search.pruned(start, _ROUNDS // 4)
    neighbours.explore(search, relaxed)

"""Boolean designs: relax, round, and improve by exchanges. The relaxation gives the bound."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import lower
from cvxgraph.backends.geodesic.instance import Instance, Outcome
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.report import Status
from cvxgraph.backends.spectral import bounds, neighbours, relaxation
from cvxgraph.backends.spectral.choices import Choices
from cvxgraph.backends.spectral.exchange import Candidate, Search
from cvxgraph.backends.spectral.instance import Design, Kind
from cvxgraph.backends.spectral.merit import Merit

_RELAXATION_STEPS = 300  # rounding needs no more, and the bound holds wherever it stops
_SAMPLES, _ROUNDS = 12, 250
_GREEDY_BATCHES = 10
_GREEDY_WORK = {Kind.CONNECTIVITY: 1e8, Kind.TREES: 5e9, Kind.RESISTANCE: 2e9}
_NO_CHOICE = "no 0/1 choice meets the constraints"


class NoChoiceFoundError(RuntimeError):
    """The search ended with no feasible choice, and no proof that there is none."""


def with_integral_box(design: Design) -> Design:
    polytope, (network,) = design.rest.polytope, design.networks
    low, high = np.ceil(polytope.lower - 1e-9) + 0.0, np.floor(polytope.upper + 1e-9)
    if network.link is not None:
        low[network.link], high[network.link] = (
            polytope.lower[network.link],
            polytope.upper[network.link],
        )
    return replace(
        design, rest=replace(design.rest, polytope=replace(polytope, lower=low, upper=high))
    )


def cannot_connect(design: Design, merit: Merit) -> bool:
    """Tell whether some budget cannot pay for even the cheapest edges that a connection needs."""
    (network,), polytope = design.networks, design.rest.polytope
    matrix = network.weights.sparse
    if (matrix.data < 0).any() or np.bincount(matrix.indices).max(initial=0) > 1:
        return False
    parts = merit.pattern.components(network.weights.range(polytope.lower, polytope.upper)[0])[0]
    usable = (polytope.lower < polytope.upper) & (matrix.sum(axis=0) > 0)
    for charges, room in zip(polytope.budgets.toarray(), polytope.room, strict=True):
        if charges.min() >= 0 and np.sort(charges[usable])[: parts - 1].sum() > room * (1 + 1e-9):
            return True
    return False


def without_networks(rest: Instance) -> Outcome:
    """What is left of a problem whose connectivity is constant."""
    x = Choices(rest, None).best(np.zeros(rest.size) if rest.cost is None else -rest.cost)
    if x is None:
        return Outcome.infeasible(_NO_CHOICE)
    point = lower.assess(rest, x, [], 0.0)
    slack = 1e-4 * abs(point.value - rest.constant)
    return Outcome(Status.OPTIMAL, "optimal", point.value, point.value + slack, point)


def solve(design: Design, merit: Merit, monitor: Monitor, previous: Any, seed: int) -> Outcome:
    relaxed = relaxation.solve(design, [merit], monitor, previous, patience=_RELAXATION_STEPS)
    if relaxed.point is None:
        return relaxed
    # Whatever stopped the relaxation, the user is owed one feasible choice.
    search = Search(design, merit, seed, lambda: search.best is not None and monitor.is_stopped)
    starts = [search.rounded(relaxed.point.x, sample=False)]
    if starts[0] is None:
        return Outcome.infeasible(_NO_CHOICE)
    starts += [
        search.rounded(relaxed.point.x, sample=True)
        for _ in range(_SAMPLES)
        if not search.must_stop()
    ]
    _improve(search, [start for start in starts if start is not None], relaxed.point.x)
    if search.best is None:
        raise NoChoiceFoundError(
            "no 0/1 choice was found that meets the constraints and connects the graph well "
            "enough, though the relaxation has one. Loosen them, or try another seed."
        )

    point = bounds.Incumbent(design, [merit], 1e-7).complete(search.best.x.copy(), [])
    monitor.record(monitor.history[-1].iteration, point.value, relaxed.upper)
    if monitor.gap(point.value, relaxed.upper) <= monitor.options.tol:
        status, message = Status.OPTIMAL, "optimal: the gap is proven to be within tol"
    elif monitor.is_stopped:
        status, message = Status.USER_LIMIT, f"the solve {monitor.stop_reason}"
    else:
        status, message = (
            Status.OPTIMAL_INACCURATE,
            "a feasible choice; the gap is to the relaxation's bound",
        )
    return Outcome(status, message, point.value, relaxed.upper, point, None, relaxed.state)


def _improve(search: Search, starts: list[Candidate], relaxed: Floats) -> None:
    count = relaxed[search.choices.free].sum()
    is_affordable = count * search.merit.pattern.work <= _GREEDY_WORK[search.merit.kind]
    batch = (
        1
        if is_affordable or not search.merit.pattern.sparse
        else math.ceil(count / _GREEDY_BATCHES)
    )
    if search.must_stop():
        return
    greedy = search.greedy(search.choices.least, batch)
    if search.network.toll:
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

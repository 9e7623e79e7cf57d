"""The search for a good choice: a few dives, and exchanges from where each one ends.

Its effort depends on the size of the problem alone, so the clock never changes the answer.
"""

from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.integer import diving
from cvxgraph.backends.geodesic.integer.choices import Choices
from cvxgraph.backends.geodesic.integer.demands import Demands
from cvxgraph.backends.geodesic.integer.exchange import Exchange
from cvxgraph.backends.geodesic.integer.pool import Pool
from cvxgraph.backends.geodesic.integer.relaxations import Relaxation
from cvxgraph.backends.geodesic.integer.sharpening import Sharpened

FEW = 25  # steps; with no more to take, there is no barrier to gather
_BATCHES = 10
_SHARPENED = (0.6, 10), (0.5, 20)  # each dive's strength, and its number of batches
_ARCS_SWEPT, _ARCS_PER_MOVE = 90_000_000, 10_000  # in all exchanges; a move's fixed cost
_LARGE = 60_000  # arcs, beyond which a second sharpened dive takes too long
_MOVES = 20  # between two reports


def dives(choices: Choices, relaxation: Relaxation, x: Floats) -> Iterator[Floats | None]:
    """Yield the choice that each dive from the relaxed x ends in, if it is feasible."""
    box = choices.box
    yield diving.dive(choices, relaxation, box, x, _BATCHES)
    count = 0 if choices.steps_in(x) <= FEW else 1 if _move_cost(choices) > _LARGE else 2
    for strength, batches in _SHARPENED[:count]:
        sharpened = Sharpened(choices, x, 0.0)
        for step in range(1, batches + 1):
            sharpened.strength = strength * min(2 * step / batches, 1)
            if not choices.monitor.is_hurried:
                sharpened.relax(box, diving.ROUGH)
        yield diving.dive(choices, sharpened, box, sharpened.x, batches)


def exchanges(
    choices: Choices, starts: list[Floats], seed: int, pool: Pool | None
) -> Iterator[None]:
    """Give each start a short trial, and the best one the rest. Yields after every few moves.

    The ``pool`` gets the routes that were met on the way.
    """
    rng, searches = np.random.default_rng(seed), []
    seen = None if pool is None else pool.add_routes
    moves = _ARCS_SWEPT / _move_cost(choices)
    if moves < 8 * _MOVES and choices.best is not None:
        starts = [choices.best.x]
    for x in starts:
        if (demands := Demands.of(choices, x) if pool is None else pool.demands) is not None:
            searches.append(Exchange(demands, demands.steps(x), rng, seen))
    if not searches:
        return
    patience = _MOVES + 3 * choices.steps_in(starts[0])
    for search in searches if len(searches) > 1 else ():
        yield from _run(choices, search, min(moves / 8, patience), patience)
    left = moves - sum(search.moves for search in searches)
    best = max(searches, key=lambda search: search.worth)
    yield from _run(choices, best, best.moves + left, patience)


def _move_cost(choices: Choices) -> int:
    arcs = sum(block.stencil.num_arcs + _ARCS_PER_MOVE for block in choices.instance.blocks)
    return max(arcs, _ARCS_PER_MOVE)


def _run(choices: Choices, search: Exchange, moves: float, patience: float) -> Iterator[None]:
    offered = search.worth
    while search.moves < min(moves, search.last_gain + patience):
        for _ in range(_MOVES):
            if not choices.monitor.is_hurried:
                search.move()
        is_over = search.moves >= min(moves, search.last_gain + patience)
        is_due = choices.is_direct or is_over or choices.monitor.is_hurried
        if is_due and search.worth > offered:
            offered = search.worth
            choices.offer(search.demands.design(search.best))
        yield

"""The heuristic for one quantity: round the relaxation, build trees, and improve by exchanges."""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral import complement, feasibility, neighbours, trees
from cvxgraph.backends.spectral.exchange import Candidate, Search
from cvxgraph.backends.spectral.oracle import Oracle
from cvxgraph.backends.spectral.selection import Selection

_SAMPLES, _ROUNDS = 12, 250
_GREEDY_BATCHES = 10


class NoChoiceError(Exception):
    """It is proven that a selection has no feasible choice."""


def choose(
    selection: Selection, oracle: Oracle, shares: Floats, rng: np.random.Generator
) -> Floats | None:
    """Return the best choice found, if any. ``shares`` are the relaxation's."""
    selection, flipped = complement.restated(selection)
    search = Search(selection, oracle, rng)
    shares = complement.flipped(np.where(selection.choices.free, shares, 0.0), flipped)
    if (first := search.rounded(shares, sample=False)) is not None:
        samples = [
            search.rounded(shares, sample=True) for _ in range(_SAMPLES) if not search.must_stop()
        ]
        _improve(search, [first, *(start for start in samples if start is not None)], shares)
    if search.best is None:
        if not feasibility.restore(search, shares):
            raise NoChoiceError
        if search.best is None:
            return None
        _improve(search, [search.best], shares)
    return complement.flipped(search.best.x, flipped)


def _improve(search: Search, starts: list[Candidate], relaxed: Floats) -> None:
    choices, pattern = search.choices, search.oracle.pattern
    count = relaxed[choices.free].sum()
    is_affordable = (
        not pattern.sparse or count * pattern.work <= search.quantity.function.greedy_work
    )
    batch = 1 if is_affordable else math.ceil(count / _GREEDY_BATCHES)
    if search.must_stop():
        return
    built = [search.greedy(tree, batch) for tree in trees.backbones(search, relaxed)]
    if built and search.best is not None and trees.is_annealing_enough(search.selection):
        return
    built.append(search.greedy(choices.nothing, batch))
    if search.quantity.coefficient:
        if search.cost.any():  # with a high price, even a disconnected graph can be best
            search.evaluate(choices.fill(choices.nothing, np.flatnonzero(search.cost < 0)))
        feasible = [start for start in starts + built if choices.allows(start.x)]
        rounds = min(_ROUNDS, 4 * int(choices.free.sum()))
        search.exchange(max(feasible, key=lambda start: start.smooth), rounds)
    else:
        for start in [*built, *(search.greedy(start.x, batch) for start in starts[:3])]:
            if search.meets(start):
                search.pruned(start, _ROUNDS // 4)
    neighbours.explore(search, relaxed)

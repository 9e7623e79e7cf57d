"""The heuristic for one quantity: several ways to a first choice, and exchanges from the best.

Rounding follows the relaxation. Greedy choice, and trees around a hub, build up from nothing.
Thinning out all edges suits a budget that leaves little beyond a connection.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.integer import complement
from cvxgraph.backends.spectral.integer.heuristics import feasibility, tabu
from cvxgraph.backends.spectral.integer.heuristics.exchange import Candidate, Search
from cvxgraph.backends.spectral.integer.selection import Selection
from cvxgraph.backends.spectral.integer.trees import backbone
from cvxgraph.backends.spectral.oracles.oracle import Oracle

_SAMPLES, _ROUNDS, _EARLY_ROUNDS, _LATE_ROUNDS = 12, 200, 10, 80
_GREEDY_BATCHES = 10
_SQUEEZES, _FIRST_CUT = 8, 0.04  # tries, and the share of the cost that the first would save


class NoChoiceError(Exception):
    """It is proven that a selection has no feasible choice."""


def improvements(
    selection: Selection, oracle: Oracle, shares: Floats, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield the best choice after each phase that improved it. ``shares`` are the relaxation's."""
    selection, flipped = complement.restated(selection)
    search, latest = Search(selection, oracle, rng), None
    shares = complement.flipped(np.where(selection.choices.free, shares, 0.0), flipped)
    for _ in _phases(search, shares):
        if search.best is not None and search.best is not latest:
            latest = search.best
            yield complement.flipped(latest.x, flipped)


def connection(selection: Selection, oracle: Oracle, order: Ints) -> Floats:
    """Return the first columns in this order that connect the graph, as far as the rows allow."""
    search = Search(selection, oracle, np.random.default_rng(0))
    return search.connected(selection.choices.nothing, order)


def _phases(search: Search, shares: Floats) -> Iterator[None]:
    if (first := search.rounded(shares, sample=False)) is not None:
        # The largest shares tend to be neighbours, so even a hurried solve takes one sample.
        samples = [
            search.rounded(shares, sample=True)
            for count in range(_SAMPLES)
            if not (count and search.must_stop())
        ]
        yield from _improve(
            search, [first, *(each for each in samples if each is not None)], shares
        )
    if search.best is None:
        if not feasibility.restore(search, shares):
            raise NoChoiceError
        if search.best is not None:
            yield from _improve(search, [search.best], shares)
    yield


def _improve(search: Search, starts: list[Candidate], relaxed: Floats) -> Iterator[None]:
    choices, pattern = search.choices, search.oracle.pattern
    count, size = relaxed[choices.free].sum(), int(choices.free.sum())
    is_affordable = not pattern.sparse or count * pattern.work <= search.term.function.greedy_work
    batch = 1 if is_affordable else math.ceil(count / _GREEDY_BATCHES)

    def best(candidates: list[Candidate]) -> Candidate:
        return max(candidates, key=lambda each: (choices.allows(each.x), each.smooth))

    if search.term.coefficient and pattern.sparse:  # a good answer early, where time counts
        starts.append(search.exchange(best(starts), _EARLY_ROUNDS))
    yield
    if search.must_stop():
        return
    built = [search.greedy(tree, batch) for tree in backbone.backbones(search, relaxed)]
    if built and search.best is not None and backbone.is_annealing_enough(search.selection):
        return
    built.append(search.greedy(choices.nothing, batch))
    if search.term.coefficient:
        if search.cost.any():  # with a high price, even a disconnected graph can be best
            search.evaluate(choices.fill(choices.nothing, np.flatnonzero(search.cost < 0)))
        search.exchange(best(starts + built), min(_ROUNDS, 4 * size))
        yield
        if not search.must_stop() and (thin := search.thinned(1.0 * choices.free)) is not None:
            search.exchange(thin, min(_LATE_ROUNDS, size))
        search.polish(min(_LATE_ROUNDS, size))
    else:
        built.append(search.evaluate(choices.fill(choices.nothing, np.argsort(-relaxed))))
        for start in [*built, *(search.greedy(start.x, batch) for start in starts[:3])]:
            if search.meets(start):
                search.pruned(start, _ROUNDS // 4)
        yield
        _squeeze(search, min(_LATE_ROUNDS // 2, size))
    tabu.explore(search, relaxed)


def _squeeze(search: Search, rounds: int) -> None:
    """Lower the cost of a required utility: seek the most utility for a little less."""
    (term, own, cost, _), cut = search.selection, _FIRST_CUT
    for count in range(_SQUEEZES):
        if search.best is None or search.must_stop() or not cost.any():
            return
        x = search.best.x
        cheaper = own.limited(cost, cost @ x - cut * (np.abs(cost) @ x))
        selection = Selection(replace(term, coefficient=1.0), cheaper, 0 * cost, -np.inf)
        trial = Search(selection, search.oracle, search.rng)
        if (thin := trial.thinned(x if count % 2 else 1.0 * own.free)) is not None:
            trial.exchange(thin, rounds)
        if trial.best is None or not search.meets(search.evaluate(trial.best.x)):
            cut /= 1.5

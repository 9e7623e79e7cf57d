"""The heuristic for one spectral term: several starting points, and exchanges from the best.

Rounding follows the relaxation. The greedy method, and trees around a hub, build up from nothing.
The reverse greedy method thins out all edges, which suits a budget that barely connects the graph.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.integer.exchange import Candidate, EdgeSearch
from cvxgraph.backends.spectral.integer.heuristics import feasibility, tabu
from cvxgraph.backends.spectral.integer.selection import (
    Selection,
    complemented,
    restated,
)
from cvxgraph.backends.spectral.integer.swaps import Swaps
from cvxgraph.backends.spectral.integer.trees import backbone
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import SpectralFunction
from cvxgraph.backends.spectral.oracles.oracle import Oracle


class InfeasibleError(Exception):
    """It is proven that a selection has no feasible assignment."""


class Starts(NamedTuple):
    """The relaxation's point, any assignments, and whether greedy must build one edge by edge."""

    fractional: Floats
    guesses: Sequence[Floats]
    with_greedy: bool


def improvements(
    selection: Selection,
    oracle: Oracle,
    given: Starts,
    rng: np.random.Generator,
    is_settled: Callable[[], bool],
) -> Iterator[Floats]:
    """Yield the incumbent after each phase that improved it.

    A solve that ``is_settled`` still gets the greedy method and its swaps, if there is time.
    """
    selection, flipped = restated(selection)
    search, latest, free = EdgeSearch(selection, oracle, rng), None, selection.region.free
    fractional, *guesses = (
        complemented(np.where(free, x, 0.0), flipped) for x in (given.fractional, *given.guesses)
    )
    for may_end in _phases(search, Starts(fractional, guesses, given.with_greedy)):
        if search.best is not None and search.best is not latest:
            latest = search.best
            yield complemented(latest.x, flipped)
        if may_end and is_settled():
            return


def connection(selection: Selection, oracle: Oracle, order: Ints) -> Floats:
    """Return the first columns in this order that connect the graph, as far as the rows allow."""
    search = EdgeSearch(selection, oracle, np.random.default_rng(0))
    return search.connected(selection.region.nothing, order)


def _phases(search: EdgeSearch, given: Starts) -> Iterator[bool]:
    fractional = given.fractional
    if (first := search.rounded(fractional, sample=False)) is not None:
        # The largest values tend to be adjacent, so even a hurried solve draws one sample.
        samples = [
            search.rounded(fractional, sample=True)
            for count in range(TUNING.samples)
            if not (count and search.must_stop())
        ]
        starts = [first, *(each for each in samples if each is not None)]
        yield from _improve(search, starts, given)
    if search.best is None:
        if not feasibility.restore(search, fractional):
            raise InfeasibleError
        if search.best is not None:
            yield from _improve(search, [search.best], given)
    yield True


def _improve(search: EdgeSearch, starts: list[Candidate], given: Starts) -> Iterator[bool]:
    region, pattern, term = search.region, search.oracle.pattern, search.term
    count = (relaxed := given.fractional)[region.free].sum()
    is_affordable = not pattern.sparse or count * pattern.work <= term.function.greedy_work
    batch = 1 if is_affordable else math.ceil(count / TUNING.greedy_batches)
    starts += [search.greedy(x, batch) for x in given.guesses]
    if term.coefficient and pattern.sparse:  # a good answer early, where time counts
        starts.append(search.exchange(_best(search, starts), TUNING.early_rounds))
    yield False
    if search.must_stop():
        return
    built = [search.greedy(tree, batch) for tree in backbone.backbones(search, relaxed)]
    is_annealed = bool(built and search.best) and backbone.is_annealing_enough(search.selection)
    swaps, stepwise = Swaps.of(search.selection, search.oracle), []
    if (has_swaps := isinstance(term.function, SpectralFunction)) and given.with_greedy:
        built += (stepwise := _stepwise(search, swaps, count))
    yield True
    if not is_annealed:
        if not (stepwise and term.coefficient):
            built.append(search.greedy(region.nothing, batch))
        yield from _exchanges(search, starts, built, relaxed, batch)
    if has_swaps and (stepwise or not given.with_greedy) and search.best is not None:
        search.evaluate(swaps.x(tabu.ascent(swaps, np.flatnonzero(search.best.x))))
    if has_swaps and search.best is not None and not is_annealed:
        tabu.explore(search, swaps, relaxed)


def _stepwise(search: EdgeSearch, swaps: Swaps, count: float) -> list[Candidate]:
    """Return greedy's choice and the ascent from it, if ``count`` steps are affordable."""
    here = swaps.at(np.flatnonzero(search.joined(search.region.nothing)))
    if here is None or count * here.factor.pattern.work > search.term.function.greedy_work:
        return []
    chosen = tabu.greedy(swaps, here.chosen)
    return [search.evaluate(swaps.x(each)) for each in (chosen, tabu.ascent(swaps, chosen))]


def _exchanges(
    search: EdgeSearch, starts: list[Candidate], built: list[Candidate], relaxed: Floats, batch: int
) -> Iterator[bool]:
    region, size = search.region, int(search.region.free.sum())
    if search.term.coefficient:
        if search.cost.any():  # with a high price, even a disconnected graph can be best
            search.evaluate(region.fill(region.nothing, np.flatnonzero(search.cost < 0)))
        search.exchange(_best(search, starts + built), min(TUNING.rounds, 4 * size))
        yield True
        if not search.must_stop() and (thin := search.thinned(1.0 * region.free)) is not None:
            search.exchange(thin, min(TUNING.late_rounds, size))
        search.polish(min(TUNING.late_rounds, size))
    else:
        built.append(search.evaluate(region.fill(region.nothing, np.argsort(-relaxed))))
        for start in [*built, *(search.greedy(start.x, batch) for start in starts[:3])]:
            if search.meets(start):
                search.pruned(start, TUNING.rounds // 4)
        yield True
        _squeeze(search, min(TUNING.late_rounds // 2, size))


def _best(search: EdgeSearch, candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda each: (search.region.allows(each.x), each.smooth))


def _squeeze(search: EdgeSearch, rounds: int) -> None:
    """Lower the cost of a required value, by maximising the term under a smaller budget."""
    (term, own, cost, _), cut = search.selection, TUNING.first_saving
    for count in range(TUNING.squeezes):
        if search.best is None or search.must_stop() or not cost.any():
            return
        x = search.best.x
        cheaper = own.limited(cost, cost @ x - cut * (np.abs(cost) @ x))
        selection = Selection(replace(term, coefficient=1.0), cheaper, 0 * cost, -np.inf)
        trial = EdgeSearch(selection, search.oracle, search.rng, with_grace=False)
        if (thin := trial.thinned(x if count % 2 else 1.0 * own.free)) is not None:
            trial.exchange(thin, rounds)
        if trial.best is None or not search.meets(search.evaluate(trial.best.x)):
            cut /= 1.5

"""Searches that take the best single move at each step: greedy, steepest ascent, and tabu."""

import math
from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.integer.exchange import EdgeSearch
from cvxgraph.backends.spectral.integer.swap_kernels import Goal
from cvxgraph.backends.spectral.integer.swaps import Position, Swaps
from cvxgraph.backends.spectral.integer.tuning import TUNING

_NOISE = 1e-9  # of the objective's terms: a smaller gain is none
_NONE = np.empty(0, np.int64)


def greedy(swaps: Swaps, chosen: Ints) -> Ints:
    """Add the best column while one fits and pays, or while the required value needs one.

    ``chosen`` connects the graph. If that takes one column, as a first leader does, the best such
    column takes its place.
    """
    if (here := _begin(swaps, chosen)) is None:
        return chosen
    term, empty = swaps.term, np.array([swaps.cost.size])
    if chosen.size == 1 and term.coefficient:
        floor = _NOISE * _scale(swaps, here)
        here = (
            swaps.best(here, Goal(term.coefficient, 0.0, 0.0, floor, floor), chosen, _NONE) or here
        )
    while not swaps.is_spent and (term.coefficient or here.value < swaps.required):
        amount, floor = term.coefficient, -_NOISE * _scale(swaps, here)
        if not amount:  # the gain decides, and the cost only parts equal gains
            amount, floor = (np.abs(swaps.cost).max() or 1.0) / _elasticity(swaps, here), -math.inf
        if (there := swaps.best(here, Goal(amount, 0.0, 0.0, floor, floor), empty, _NONE)) is None:
            break
        here = there
    return here.chosen


def ascent(swaps: Swaps, chosen: Ints) -> Ints:
    """Take the best swap for as long as one gains."""
    if (here := _begin(swaps, chosen)) is None:
        return chosen
    return _walk(swaps, here, 0, None)[0].chosen


def explore(search: EdgeSearch, swaps: Swaps, relaxed: Floats) -> None:
    """Run a tabu search from the incumbent, and then restart far apart, for a fixed work."""
    swaps.most_work, ends = swaps.work + TUNING.tabu_work, []
    start, patience = search.best, 3 * TUNING.tabu_patience
    for bias, _ in zip(_biases(search, relaxed), range(2 * search.cost.size), strict=False):
        if start is not None and (here := swaps.at(np.flatnonzero(start.x))) is not None:
            best, score = _walk(swaps, here, patience, search.rng)
            if best is not here:
                search.evaluate(swaps.x(best.chosen))
            ends.append(score)
        agreeing = np.isclose(ends, max(ends, default=0), rtol=1e-9, atol=0).sum()
        if swaps.is_spent or agreeing >= TUNING.agreement:
            return
        start, patience = search.rounded(relaxed, sample=True, bias=bias), TUNING.tabu_patience


def _begin(swaps: Swaps, chosen: Ints) -> Position | None:
    allowance = TUNING.ascent_work + TUNING.ascent_work_per_column * swaps.cost.size
    swaps.most_work = swaps.work + allowance
    return None if swaps.is_spent else swaps.at(chosen)


def _walk(
    swaps: Swaps, here: Position, patience: int, rng: np.random.Generator | None
) -> tuple[Position, float]:
    """Take the best move, even downhill, but undo no recent one. Return the best, and its score.

    The walk ends after ``patience`` steps without a record.
    """
    amount, required, penalty = swaps.term.coefficient, swaps.required, 0.0
    if not amount:  # a move may fall short of the required value, at a penalty that adapts
        penalty = (np.abs(swaps.cost[here.chosen]).sum() or 1.0) / (abs(required) or 1.0)
        amount = 1e-6 * penalty

    def score(position: Position) -> float:
        meets = position.value >= required - 1e-12 * abs(required)
        return amount * position.value - position.spent if meets else -math.inf

    best, last_record, step, tabu_until = here, 0, 0, dict[int, int]()
    while not swaps.is_spent and step <= last_record + patience:
        record = score(best) + _NOISE * _scale(swaps, here) - amount * here.value + here.spent
        floor = -math.inf if step < last_record + patience else record
        goal = Goal(amount, penalty, max(required - here.value, -1e300), floor, record)
        tabu: Ints = np.array([c for c, until in tabu_until.items() if until > step], np.int64)
        if (there := swaps.best(here, goal, np.append(here.chosen, swaps.cost.size), tabu)) is None:
            break
        step += 1
        if rng is not None:
            for column in np.setxor1d(here.chosen, there.chosen).tolist():
                has_left = column in here.chosen
                tabu_until[column] = step - 1 + int(rng.integers(*TUNING.tenure)) + 4 * has_left
        if score(there) > score(best) + _NOISE / 2 * _scale(swaps, here):
            best, last_record = there, step
        here, penalty = there, penalty * (0.7 if there.value >= required else 1.5)
    return best, score(best)


def _elasticity(swaps: Swaps, here: Position) -> float:
    return abs(swaps.term.function.elasticity(here.value, swaps.term.size))


def _scale(swaps: Swaps, here: Position) -> float:
    spent = float(np.abs(swaps.cost[here.chosen]).sum())
    return swaps.term.coefficient * _elasticity(swaps, here) + spent


def _biases(search: EdgeSearch, relaxed: Floats) -> Iterator[Floats]:
    """Good sparse designs have a hub, so favour each node's edges in turn; then any edges."""
    term = search.term
    weights = term.weights.sparse @ relaxed
    degrees = sum(np.bincount(end, weights, term.size) for end in (term.tail, term.head))
    for node in np.argsort(-degrees, kind="stable")[: max(8, term.size // 2)]:
        yield 1.0 * (term.weights.adjoint(1.0 * ((term.tail == node) | (term.head == node))) > 0)
    while True:
        yield 2 * search.rng.standard_normal(relaxed.size)

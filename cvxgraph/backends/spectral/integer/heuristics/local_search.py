"""Local search for any design: one integer column rises, one falls, or both.

The relaxation's prices and the gains of single steps propose a move, and its true value judges it.
A choice that breaks a constraint gives way to one that breaks it less. Between choices of one
value, the priced utilities decide, which builds up the slack that lets the next edge go.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.problem.outcome import Dual
from cvxgraph.backends.spectral.integer import selection
from cvxgraph.backends.spectral.integer.choices import Choices
from cvxgraph.backends.spectral.integer.completion import Completion
from cvxgraph.backends.spectral.integer.heuristics.exchange import rank_one_gains
from cvxgraph.backends.spectral.integer.mixed import MixedDesign
from cvxgraph.backends.spectral.oracles.oracle import Oracle, Sample

_STEPS, _COSTLY_STEPS = 300, 50
_SWAPS = 0.6  # of the moves; the others rise or fall alone


class _Position(NamedTuple):
    """More ``merit`` is better. ``rise`` and ``fall`` are the gains of single steps."""

    x: Floats
    merit: tuple[float, float, float]
    rise: Floats
    fall: Floats


class Walk:
    """``shares`` and ``dual`` are the relaxation's. The ``choices`` are of the integer columns."""

    def __init__(
        self,
        mixed: MixedDesign,
        oracles: list[Oracle],
        completion: Completion,
        choices: Choices,
        shares: Floats,
        dual: Dual | None,
    ) -> None:
        self._mixed, self._oracles, self._completion = mixed, oracles, completion
        self._choices, self._shares = choices, shares
        self._amounts, self._cost = selection.prices(mixed, dual)
        self._edges = [term.weights.sparse.tocoo() for term in mixed.instance.spectral_terms]

    def merit(self, x: Floats) -> tuple[float, float, float]:
        trial = self._completion.of(x)
        if trial.point is None:
            return -math.inf, -math.inf, -math.inf
        objectives = zip(self._amounts, trial.point.potentials, strict=True)
        slack = sum(amount * objective[-1] for amount, objective in objectives if amount)
        return *trial.merit, slack

    def run(self, x: Floats, rng: np.random.Generator) -> None:
        mixed, choices = self._mixed, self._choices
        steps = _COSTLY_STEPS if self._completion.is_costly else _STEPS
        here, failures = self._position(x), np.zeros(x.size)
        for _ in range(min(steps, 2 * int(mixed.unfixed.sum()) ** 2)):
            if self._completion.must_stop():
                return
            x, kind, by_shares = here.x.copy(), rng.random(), rng.random() < 0.25
            rise, fall = (self._shares - x, x - self._shares) if by_shares else here[2:]
            if kind < (1 + _SWAPS) / 2:
                x -= _pick(fall, mixed.unfixed & (x > mixed.lower), failures, rng)
            if kind > (1 - _SWAPS) / 2:
                fits = choices.fitting(x) & (x < mixed.upper) & (x == here.x)
                x += _pick(rise, fits, failures, rng)
            if choices.allows(x) and self.merit(x) > here.merit:
                here, failures = self._position(x), failures / 2
            else:
                failures += x != here.x

    def _position(self, x: Floats) -> _Position:
        point = self._completion.of(x).point
        x, rise, fall = np.round(x) * self._mixed.integer, -self._cost, self._cost
        spectral_terms = self._mixed.instance.spectral_terms
        for index, (term, oracle) in enumerate(zip(spectral_terms, self._oracles, strict=True)):
            weights = term.weights_at(x if point is None else point.x)
            if (sample := oracle.sample(weights)) is not None:
                amount = self._amounts[index] or 1e-9
                rise = rise + amount * self._gains(index, sample, 1.0)
                fall = fall + amount * self._gains(index, sample, -1.0)
        return _Position(x, self.merit(x), rise, fall)

    def _gains(self, index: int, sample: Sample, step: float) -> Floats:
        term = self._mixed.instance.spectral_terms[index]
        if not selection.is_monotone(term):
            return step * term.weights.adjoint(sample.slope)
        return rank_one_gains(term, self._edges[index], sample, np.full(self._cost.size, step))


def _pick(gains: Floats, allowed: Bools, failures: Floats, rng: np.random.Generator) -> Floats:
    """Return a step in one allowed column that ranks high, and has seldom failed."""
    step, columns = np.zeros(gains.size), np.flatnonzero(allowed)
    if columns.size:
        columns = columns[np.argsort(-gains[columns], kind="stable")]
        ranks = np.log1p(np.arange(columns.size)) + failures[columns] / 2
        step[columns[np.argmin(ranks - rng.gumbel(size=columns.size))]] = 1
    return step

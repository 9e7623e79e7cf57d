"""Local search for any instance: one integer column rises by one, one falls, or both.

The relaxation's multipliers and the rank-one gains propose a move, and the exact value judges it.
A smaller violation of the constraints counts first. Ties in value are broken by the priced spectral
terms, which builds up the slack that lets the next edge go.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.problem.outcome import Dual
from cvxgraph.backends.spectral.integer import selection
from cvxgraph.backends.spectral.integer.completion import Completion
from cvxgraph.backends.spectral.integer.exchange import rank_one_gains
from cvxgraph.backends.spectral.integer.mixed import MixedInstance
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.oracles.oracle import Oracle, Sample


class _Position(NamedTuple):
    """More ``merit`` is better. ``rise`` and ``fall`` are the gains of single steps."""

    x: Floats
    merit: tuple[float, float, float]
    rise: Floats
    fall: Floats


class LocalSearch:
    """``fractional`` and ``dual`` are the relaxation's."""

    def __init__(
        self,
        mixed: MixedInstance,
        oracles: list[Oracle],
        completion: Completion,
        fractional: Floats,
        dual: Dual | None,
    ) -> None:
        self._mixed, self._oracles, self._completion = mixed, oracles, completion
        self._region, self._fractional = completion.region, fractional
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
        mixed, region = self._mixed, self._region
        steps = TUNING.costly_moves if self._completion.is_costly else TUNING.moves
        here, failures = self._position(x), np.zeros(x.size)
        for _ in range(min(steps, 2 * int(mixed.unfixed.sum()) ** 2)):
            if self._completion.must_stop():
                return
            x, kind, by_relaxation = here.x.copy(), rng.random(), rng.random() < 0.25
            rise, fall = (self._fractional - x, x - self._fractional) if by_relaxation else here[2:]
            if kind < (1 + TUNING.swaps) / 2:
                x -= _pick(fall, mixed.unfixed & (x > mixed.lower), failures, rng)
            if kind > (1 - TUNING.swaps) / 2:
                fits = region.fitting(x) & (x < mixed.upper) & (x == here.x)
                x += _pick(rise, fits, failures, rng)
            if region.allows(x) and self.merit(x) > here.merit:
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

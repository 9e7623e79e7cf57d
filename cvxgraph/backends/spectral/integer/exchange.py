"""Local search among binary points: rounding, the greedy method, and exchanges of edges.

    maximise over x in {0, 1}^n   coefficient * f(weights(x)) - cost @ x   under linear rows

One factorisation gives the rank-one gain of every single flip. The gains propose moves, in batches
where those pay, and a new factorisation judges each.
"""

import math
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.integer.selection import Selection
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import PairResistance
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles.circuit import Network
from cvxgraph.backends.spectral.oracles.oracle import Oracle, Sample
from cvxgraph.linalg import forest
from cvxgraph.linalg.vectors import dot


class Candidate(NamedTuple):
    """``smooth`` guides a search, and ``value`` judges it. Both are net of costs."""

    x: Floats
    sample: Sample | None
    value: float
    smooth: float


def rank_one_gains(term: SpectralTerm, edges: sp.coo_array, sample: Sample, step: Floats) -> Floats:
    """Return the term's gain from each column's ``step`` alone. ``edges`` are the weights'."""
    change = edges.data * step[edges.col]
    resistance = np.maximum(change * sample.factor.resistances[edges.row], 1e-12 - 1)
    each = term.function.gain(resistance, change * sample.slope[edges.row])
    return np.bincount(edges.col, each, step.size)


class EdgeSearch:
    """``best`` is the best feasible candidate so far. Only a search ``with_grace`` goes on after
    the solve was stopped, for a moment, and only if it has none.
    """

    def __init__(
        self,
        selection: Selection,
        oracle: Oracle,
        rng: np.random.Generator,
        *,
        with_grace: bool = True,
    ) -> None:
        self.term, self.region, self.cost, self.required = self.selection = selection
        self.oracle, self.rng, self._monitor = oracle, rng, selection.region.monitor
        self._with_grace = with_grace
        self._edges = sp.coo_array(self.term.weights.sparse)
        self.best: Candidate | None = None
        if (smoothing := oracle.smoothing) is not None:
            smoothing.centre, smoothing.sharpness, smoothing.accuracy = None, TUNING.sharpness, 0.02

    def must_stop(self) -> bool:
        if self.best is None and self._with_grace:
            return self.region.grace.is_over()
        return self._monitor.is_stopped

    def evaluate(self, x: Floats) -> Candidate:
        weights = self.term.weights_at(x)
        # Once time is up no move will follow, and a smooth term's gradient costs many values.
        if self._monitor.is_hurried and self.oracle.smoothing is None:
            value = self.oracle.at(weights, gradient=False)[0]
            found = self._candidate(x, None, value)
            if self._improves(found) and self._reaches(value) and self.region.allows(x):
                self.best = found
            if self.must_stop():
                return found
        sample = self.oracle.sample(weights)
        value = self.term.function.disconnected if sample is None else sample.value
        if self._improves(found := self._candidate(x, sample, value)) and self.meets(found):
            self.best = found
        return found

    def _candidate(self, x: Floats, sample: Sample | None, value: float) -> Candidate:
        coefficient, spent = self.term.coefficient, dot(self.cost, x)
        earned = coefficient * value if coefficient else 0.0 if value > -math.inf else value
        smooth = -math.inf if sample is None else coefficient * sample.smooth
        return Candidate(x, sample, earned - spent, smooth - spent)

    def _improves(self, found: Candidate) -> bool:
        return found.value > (-math.inf if self.best is None else self.best.value)

    def _reaches(self, value: float) -> bool:
        return value >= self.required - 1e-11 * abs(self.required)

    def meets(self, found: Candidate) -> bool:
        factor = None if found.sample is None else found.sample.factor
        is_enough = self.required == -math.inf or self._reaches(self.oracle.value(factor))
        return is_enough and self.region.allows(found.x)

    def changes(self, found: Candidate) -> Floats:
        """Return the rank-one gain of the term from flipping each column alone."""
        assert found.sample is not None
        return rank_one_gains(self.term, self._edges, found.sample, 1 - 2 * found.x)

    def gains(self, found: Candidate) -> Floats:
        """Estimate the same for the objective."""
        if not (coefficient := self.term.coefficient):
            return self.changes(found)
        return coefficient * self.changes(found) - self.cost * (1 - 2 * found.x)

    def connected(self, x: Floats, order: Ints) -> Floats:
        """Add the first columns of ``order`` that join parts of the graph, as Kruskal would."""
        pattern = self.oracle.pattern
        count, part = pattern.components(self.term.weights_at(x))
        if count == 1:
            return x
        rank = np.full(x.size, x.size)
        rank[order] = np.arange(order.size)
        if isinstance(self.term.function, PairResistance):
            return self._routed(x, rank)
        ends = part[pattern.tail[self._edges.row]], part[pattern.head[self._edges.row]]
        crossing = np.flatnonzero(
            (ends[0] != ends[1]) & (self._edges.data > 0) & (rank[self._edges.col] < x.size)
        )
        crossing = crossing[np.argsort(rank[self._edges.col[crossing]], kind="stable")]
        columns, (tail, head) = self._edges.col[crossing], (end[crossing] for end in ends)
        while columns.size:  # those that a row refuses leave, and others may take their place
            joins = forest.components(count, tail, head)[2]
            x = self.region.fill(x, columns[joins])
            if (is_chosen := x[columns] == 1)[joins].all():
                break
            count, part, _ = forest.components(count, tail[is_chosen], head[is_chosen])
            left = ~joins & (part[tail] != part[head]) & self.region.fitting(x)[columns]
            columns, tail, head = columns[left], part[tail[left]], part[head[left]]
        return x

    def _routed(self, x: Floats, rank: Ints) -> Floats:
        """Join two terminals by columns that rank high, or failing that by the fewest."""
        edges, pattern = self._edges, cast(Network, self.oracle.pattern)
        entries = np.flatnonzero((edges.data > 0) & (rank[edges.col] < x.size))
        entries = entries[np.argsort(-rank[edges.col[entries]], kind="stable")]
        column = np.full(edges.shape[0], -1)
        column[edges.row[entries]] = edges.col[entries]
        is_present = self.term.weights_at(x) > 0
        for dislike in (1.0, 1e-6):
            lengths = np.where(column < 0, np.inf, 1 + dislike * np.sqrt(rank[column]))
            route = pattern.route(np.where(is_present, 0.0, lengths))
            joined = self.region.fill(x, wanted := column[route[~is_present[route]]])
            if joined[wanted].all():
                return joined
        return x

    def rounded(
        self, relaxed: Floats, *, sample: bool, bias: Floats | float = 0.0
    ) -> Candidate | None:
        """Keep the largest entries, or a systematic sample, which spreads along the edge order."""
        fraction = np.where(self.region.free, relaxed, 0.0)
        priority = fraction
        if sample:
            marks = np.floor(np.cumsum(np.r_[self.rng.random(), fraction]))
            priority = np.diff(marks) + fraction * self.rng.uniform(0.5, 1, fraction.size)
        priority = priority + bias
        order = np.argsort(-priority, kind="stable")
        wanted = order[(self.cost[order] <= 0) | (priority[order] >= (1 if sample else 0.5))]
        x = self.region.fill(self.connected(self.region.nothing, order), wanted)
        feasible = x if self.region.allows(x) else self.region.best(2 * x - 1 + priority)[0]
        return None if feasible is None else self.evaluate(feasible)

    def joined(self, x: Floats) -> Floats:
        """Connect the graph by the heaviest columns."""
        return self.connected(x, np.argsort(-self.term.weights.sparse.sum(axis=0), kind="stable"))

    def greedy(self, x: Floats, batch: int) -> Candidate:
        """Add the ``batch`` best columns at a time, while any fits and pays, or is needed."""
        found = self.evaluate(self.joined(x))
        while found.sample is not None and not self.must_stop():
            fits, gains = self.region.fitting(found.x) & (found.x == 0), self.gains(found)
            if not self.term.coefficient:
                if self.meets(found):
                    break
                gains = gains / np.maximum(self.cost, 1e-9 * np.abs(self.cost).max() + 1e-300)
            order = np.flatnonzero(fits & (gains >= 0))
            if not order.size:
                break
            order = order[np.argsort(-gains[order], kind="stable")]
            found = self.evaluate(self.region.fill(found.x, order, batch))
        return found

    def thinned(self, x: Floats) -> Candidate | None:
        """Greedy in reverse: drop the edges that are missed least, until the rows are met.

        Two edges can each be cheap only because of the other, so a batch is a small part of what
        must go, and noise spreads it. A spanning forest of the dearest edges always stays.
        """
        region, found = self.region, self.evaluate(x)
        while (excess := region.rows @ found.x - region.limits).max(initial=0) > 0:
            if found.sample is None or self.must_stop():
                return None
            load = ((excess > 0) / np.maximum(excess, 1e-300)) @ region.rows
            chosen = np.flatnonzero(found.x)
            noise = np.exp(TUNING.thinning_noise * self.rng.standard_normal(chosen.size))
            loss = -self.gains(found)[chosen] * noise / np.maximum(load[chosen], 1e-100)
            order = chosen[np.argsort(loss, kind="stable")]
            is_kept = self.connected(region.nothing, order[::-1]) == 1
            if not (order := order[(load[order] > 0) & ~is_kept[order]]).size:
                return None
            x, relief = found.x.copy(), np.cumsum(load[order]) / (excess > 0).sum()
            x[order[: 1 + np.searchsorted(relief, TUNING.thinning)]] = 0
            found = self.evaluate(x)
        return found

    def exchange(self, found: Candidate, rounds: int, noise: float = TUNING.noise) -> Candidate:
        """Try batches of swaps that the gradient favours. A batch doubles if it pays, or halves."""
        batch = max(1, int(found.x[self.region.free].sum()) // 16)
        failures, gains = np.zeros(found.x.size), None
        for _ in range(rounds):
            if found.sample is None or self.must_stop():
                break
            gains = self.gains(found) if gains is None else gains
            if (x := self._swapped(found.x, gains, failures, batch, noise)) is None:
                failures += self.rng.random(failures.size) < 0.3
                continue
            trial = self.evaluate(x)
            if trial.smooth > found.smooth:
                found, gains, batch = trial, None, math.ceil(1.5 * batch)
                failures *= 0.8
            else:
                failures[x != found.x] += 1 if batch == 1 else 0.3
                batch = max(1, batch // 2)
        return found

    def polish(self, rounds: int) -> None:
        """Exchange from the incumbent with less smoothing, to favour the lowest eigenvalue."""
        if (smoothing := self.oracle.smoothing) is None or self.best is None or self.must_stop():
            return
        smoothing.sharpness = TUNING.last_sharpness
        self.exchange(self.evaluate(self.best.x), rounds, TUNING.noise / 3)
        smoothing.sharpness = TUNING.sharpness

    def _swapped(
        self, x: Floats, gains: Floats, failures: Floats, batch: int, noise: float
    ) -> Floats | None:
        # Neighbouring edges have like gains, but only one of them can collect. Noise parts them.
        discount = np.exp(failures / 2 + noise * self.rng.standard_normal(x.size))
        scores = np.where(gains > 0, gains / discount, gains * discount)
        order = np.flatnonzero(self.region.free)
        order = order[np.argsort(-scores[order], kind="stable")]
        leaving = order[x[order] == 1][:batch]
        entering = order[(x[order] == 0) & (gains[order] >= 0)]
        new = self.region.fill(x, entering, batch)
        if (new == x).all() or self.rng.random() < 0.3:
            new = x.copy()
            new[leaving] = 0
            paying = gains[leaving].sum() > 0 and self.rng.random() < 0.5
            new = self.region.fill(
                new, entering, 0 if paying else batch if self.cost.any() else None
            )
            new = self.connected(new, order[x[order] == 0]) if self.oracle.may_disconnect else new
        return new if (new != x).any() and self.region.allows(new) else None

    def pruned(self, found: Candidate, rounds: int) -> Candidate:
        """Drop the columns that cost most for their gain, while the required value is met."""
        spared, batch = np.zeros(found.x.size, dtype=bool), 1
        for _ in range(rounds):
            chosen = np.flatnonzero(self.region.free & (found.x == 1) & (self.cost > 0) & ~spared)
            if found.sample is None or not chosen.size or self.must_stop():
                break
            leaving = chosen[np.argsort(-self.changes(found)[chosen] / self.cost[chosen])[:batch]]
            x = found.x.copy()
            x[leaving] = 0
            if self.meets(trial := self.evaluate(x)):
                found, batch = trial, 2 * batch
            else:
                spared[leaving], batch = batch == 1, max(1, batch // 2)
        return found

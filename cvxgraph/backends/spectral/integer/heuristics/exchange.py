"""Local search among 0/1 designs: rounding, greedy choice, and exchanges of edges.

    maximise over x in {0, 1}^n   coefficient * f(weights(x)) - cost @ x   under linear rows

One factor gives the rank-one gain of every single flip. The gains propose moves, in batches where
those pay, and a new factor judges each.
"""

import math
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.integer.selection import Selection
from cvxgraph.backends.spectral.model.functions import PairResistance
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles.circuit import Network
from cvxgraph.backends.spectral.oracles.oracle import Oracle, Sample
from cvxgraph.backends.spectral.oracles.smoothing import Smoothing
from cvxgraph.linalg import forest
from cvxgraph.linalg.vectors import dot

_SHARPNESS, _SHARPEST = 32.0, 256.0
_BISECTIONS = 45
_THINNING, _SPREAD = 0.1, 0.5  # the share of the excess that a batch drops, and its noise
_NOISE = 0.3  # of the logarithm of a gain


class Candidate(NamedTuple):
    """``smooth`` guides a search, and ``value`` judges it. Both are net of costs."""

    x: Floats
    sample: Sample | None
    value: float
    smooth: float


def rank_one_gains(term: SpectralTerm, edges: sp.coo_array, sample: Sample, step: Floats) -> Floats:
    """Return the gain in utility of each column's ``step`` alone. ``edges`` are the weights'."""
    change = edges.data * step[edges.col]
    resistance = np.maximum(change * sample.factor.resistances[edges.row], 1e-12 - 1)
    each = term.function.gain(resistance, change * sample.slope[edges.row])
    return np.bincount(edges.col, each, step.size)


class Search:
    """``best`` is the best feasible candidate that ``evaluate`` has seen."""

    def __init__(self, selection: Selection, oracle: Oracle, rng: np.random.Generator) -> None:
        self.term, self.choices, self.cost, self.required = self.selection = selection
        self.oracle, self.rng, self._monitor = oracle, rng, selection.choices.monitor
        self._edges = sp.coo_array(self.term.weights.sparse)
        self.best: Candidate | None = None
        if (smoothing := oracle.smoothing) is not None:
            smoothing.centre, smoothing.sharpness, smoothing.accuracy = None, _SHARPNESS, 0.02

    def must_stop(self) -> bool:
        return self.choices.grace.is_over() if self.best is None else self._monitor.is_stopped

    def evaluate(self, x: Floats) -> Candidate:
        sample, coefficient = (
            self.oracle.sample(self.term.weights_at(x)),
            self.term.coefficient,
        )
        spent, value = (
            dot(self.cost, x),
            self.term.function.disconnected if sample is None else sample.value,
        )
        earned = coefficient * value if coefficient else 0.0 if value > -math.inf else value
        found = Candidate(
            x,
            sample,
            earned - spent,
            -math.inf if sample is None else coefficient * sample.smooth - spent,
        )
        if found.value > (-math.inf if self.best is None else self.best.value) and self.meets(
            found
        ):
            self.best = found
        return found

    def meets(self, found: Candidate) -> bool:
        if self.required > -math.inf:
            factor = None if found.sample is None else found.sample.factor
            if self.oracle.value(factor) < self.required - 1e-11 * abs(self.required):
                return False
        return self.choices.allows(found.x)

    def changes(self, found: Candidate) -> Floats:
        """Return the rank-one gain in utility of flipping each column alone."""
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
            x = self.choices.fill(x, columns[joins])
            if (is_chosen := x[columns] == 1)[joins].all():
                break
            count, part, _ = forest.components(count, tail[is_chosen], head[is_chosen])
            left = ~joins & (part[tail] != part[head]) & self.choices.fitting(x)[columns]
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
            joined = self.choices.fill(x, wanted := column[route[~is_present[route]]])
            if joined[wanted].all():
                return joined
        return x

    def rounded(
        self, relaxed: Floats, *, sample: bool, bias: Floats | float = 0.0
    ) -> Candidate | None:
        """Keep the largest entries, or a systematic sample, which spreads along the edge order."""
        share = np.where(self.choices.free, relaxed, 0.0)
        priority = share
        if sample:
            marks = np.floor(np.cumsum(np.r_[self.rng.random(), share]))
            priority = np.diff(marks) + share * self.rng.uniform(0.5, 1, share.size)
        priority = priority + bias
        order = np.argsort(-priority, kind="stable")
        wanted = order[(self.cost[order] <= 0) | (priority[order] >= (1 if sample else 0.5))]
        x = self.choices.fill(self.connected(self.choices.nothing, order), wanted)
        feasible = x if self.choices.allows(x) else self.choices.best(2 * x - 1 + priority)[0]
        return None if feasible is None else self.evaluate(feasible)

    def greedy(self, x: Floats, batch: int) -> Candidate:
        """Add the ``batch`` best columns at a time, while any fits and pays, or is needed."""
        heaviest = np.argsort(-self.term.weights.sparse.sum(axis=0), kind="stable")
        found = self.evaluate(self.connected(x, heaviest))
        while found.sample is not None and not self.must_stop():
            fits, gains = self.choices.fitting(found.x) & (found.x == 0), self.gains(found)
            if not self.term.coefficient:
                if self.meets(found):
                    break
                gains = gains / np.maximum(self.cost, 1e-9 * np.abs(self.cost).max() + 1e-300)
            order = np.flatnonzero(fits & (gains >= 0))
            if not order.size:
                break
            order = order[np.argsort(-gains[order], kind="stable")]
            if batch == 1 and self.oracle.smoothing and not np.ptp(self.cost[order]):
                order = self._best_for_lowest(self.oracle.smoothing, found.sample, order)
            found = self.evaluate(self.choices.fill(found.x, order, batch))
        return found

    def thinned(self, x: Floats) -> Candidate | None:
        """Greedy in reverse: drop the edges that are missed least, until the rows are met.

        Two edges can each be cheap only because of the other, so a batch is a small part of what
        must go, and noise spreads it. A spanning forest of the dearest edges always stays.
        """
        choices, found = self.choices, self.evaluate(x)
        while (excess := choices.rows @ found.x - choices.limits).max(initial=0) > 0:
            if found.sample is None or self.must_stop():
                return None
            load = ((excess > 0) / np.maximum(excess, 1e-300)) @ choices.rows
            chosen = np.flatnonzero(found.x)
            noise = np.exp(_SPREAD * self.rng.standard_normal(chosen.size))
            loss = -self.gains(found)[chosen] * noise / np.maximum(load[chosen], 1e-100)
            order = chosen[np.argsort(loss, kind="stable")]
            is_kept = self.connected(choices.nothing, order[::-1]) == 1
            if not (order := order[(load[order] > 0) & ~is_kept[order]]).size:
                return None
            x, relief = found.x.copy(), np.cumsum(load[order]) / (excess > 0).sum()
            x[order[: 1 + np.searchsorted(relief, _THINNING)]] = 0
            found = self.evaluate(x)
        return found

    def _best_for_lowest(self, smoothing: Smoothing, sample: Sample, order: Ints) -> Ints:
        """Keep the columns that raise it most, by bisection on their secular equations at once."""
        pairs, pattern = smoothing.pairs, self.oracle.pattern
        entry = np.full(self.cost.size, -1)
        entry[self._edges.col] = np.arange(self._edges.nnz)
        if pairs.values.size < 2 or (entry[order] < 0).any():
            return order
        edge, weight = self._edges.row[entry[order]], self._edges.data[entry[order]]
        squares = (pairs.vectors[pattern.head[edge]] - pairs.vectors[pattern.tail[edge]]) ** 2
        rest = 1 / weight + np.maximum(
            sample.factor.resistances[edge] - squares @ (1 / pairs.values), 0
        )
        low, high = pairs.values[:2]
        for _ in range(_BISECTIONS if high > low * (1 + 1e-9) else 0):
            level = (low + high) / 2
            if level > low and (above := rest + squares @ (1 / (pairs.values - level)) < 0).any():
                low, order, rest, squares = level, order[above], rest[above], squares[above]
            else:
                high = level
        return order

    def exchange(self, found: Candidate, rounds: int, noise: float = _NOISE) -> Candidate:
        """Try batches of swaps that the gradient favours. A batch doubles if it pays, or halves."""
        batch = max(1, int(found.x[self.choices.free].sum()) // 16)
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
        """Exchange from the best choice, with less smoothing: that holds the lowest value back."""
        if (smoothing := self.oracle.smoothing) is None or self.best is None or self.must_stop():
            return
        smoothing.sharpness = _SHARPEST
        self.exchange(self.evaluate(self.best.x), rounds, _NOISE / 3)
        smoothing.sharpness = _SHARPNESS

    def _swapped(
        self, x: Floats, gains: Floats, failures: Floats, batch: int, noise: float
    ) -> Floats | None:
        # Neighbouring edges have like gains, but only one of them can collect. Noise parts them.
        discount = np.exp(failures / 2 + noise * self.rng.standard_normal(x.size))
        scores = np.where(gains > 0, gains / discount, gains * discount)
        order = np.flatnonzero(self.choices.free)
        order = order[np.argsort(-scores[order], kind="stable")]
        leaving, entering = (
            order[x[order] == 1][:batch],
            order[(x[order] == 0) & (gains[order] >= 0)],
        )
        new = self.choices.fill(x, entering, batch)
        if (new == x).all() or self.rng.random() < 0.3:
            new = x.copy()
            new[leaving] = 0
            paying = gains[leaving].sum() > 0 and self.rng.random() < 0.5
            new = self.choices.fill(
                new, entering, 0 if paying else batch if self.cost.any() else None
            )
            new = self.connected(new, order[x[order] == 0]) if self.oracle.may_disconnect else new
        return new if (new != x).any() and self.choices.allows(new) else None

    def pruned(self, found: Candidate, rounds: int) -> Candidate:
        """Drop the columns that cost most for their utility, while enough of that is left."""
        spared, batch = np.zeros(found.x.size, dtype=bool), 1
        for _ in range(rounds):
            chosen = np.flatnonzero(self.choices.free & (found.x == 1) & (self.cost > 0) & ~spared)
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

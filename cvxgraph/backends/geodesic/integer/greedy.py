"""Greedy selection, and then the best single swap until none gains.

Both choose what they would if they tried every candidate. A route's length is linear in the steps
and at least the distance, so the routes met so far bound all candidates at once. So does the dual
bound, where an assignment takes a solve. Only a candidate whose bound beats the best so far is
evaluated.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates.incumbent import FEASIBLE
from cvxgraph.backends.certificates.repair import ReducedCosts
from cvxgraph.backends.geodesic.bounds import lower
from cvxgraph.backends.geodesic.integer.assignments import GeodesicMIP
from cvxgraph.backends.geodesic.integer.level_form import LevelForm
from cvxgraph.backends.geodesic.integer.tabu import move_cost
from cvxgraph.backends.geodesic.integer.tuning import TUNING
from cvxgraph.backends.mip.propagation import SLACK
from cvxgraph.backends.problem.outcome import Dual


class Worth(NamedTuple):
    """``margin`` is 0 if the distances meet their limits, and else minus the largest shortfall."""

    margin: float
    value: float


class _Cut(NamedTuple):
    """The value, or else the margin, is at most ``slope @ y + offset``."""

    slope: Floats
    offset: float
    is_value: bool


class Greedy:
    """y marks the steps towards more weight. Its last entry is a spare, which stands for none."""

    def __init__(self, mip: GeodesicMIP, x: Floats) -> None:
        (low, high), matrix = mip.box, mip.rows.matrix
        self._mip, self._columns = mip, np.flatnonzero(mip.integer & (low < high))
        self._way = mip.way[self._columns]
        self._least = np.where(mip.integer, np.where(mip.way > 0, low, high), x)
        form = LevelForm.of(mip, x)
        self._form = form if form is not None and form.is_exact else None
        self._cuts = deque[_Cut](maxlen=TUNING.greedy_routes)
        is_own = abs(matrix) @ (~mip.integer & (low < high)) == 0
        uses = matrix[is_own][:, self._columns] @ sp.diags_array(self._way)
        self._uses = sp.csr_array(sp.hstack([uses, sp.csr_array((uses.shape[0], 1))]))
        self._entries, limits = self._uses.tocoo(), mip.rows.limits[is_own]
        self._room = limits + SLACK * np.abs(limits) - matrix[is_own] @ self._least
        self.is_quick = mip.is_direct or self._form is not None
        cost = move_cost(mip) * (1 if self.is_quick else TUNING.sweeps_per_solve)
        self._trials_left, plain = (
            TUNING.greedy_arcs / cost,
            mip.steps_in(x) * self._way.size * cost,
        )
        most = TUNING.unbounded_arcs if mip.is_direct and self._form is None else TUNING.plain_arcs
        self.is_affordable = 0 < plain <= most and bool(((high - low)[self._columns] == 1).all())

    def selections(self) -> Iterator[Floats]:
        """Offer and yield the ends of greedy by gain, and by gain for the price, after swaps."""
        prices = self._prices()
        for per in [np.ones(prices.size)] + [prices] * bool(np.ptp(prices[:-1]) > 0):
            worth = self._evaluate(y := np.zeros(prices.size))[0]
            while (move := self._best_move(y, worth, per)) is not None:
                y, worth = move
            yield self.swapped(self._design(y))

    def swapped(self, x: Floats) -> Floats:
        """Offer and return x, once no step can be added, dropped or moved with a gain."""
        y = np.r_[self._way * (x - self._least)[self._columns], 0]
        worth = self._evaluate(y)[0]
        while (move := self._best_move(y, worth, None)) is not None:
            y, worth = move
        self._mip.offer(x := self._design(y))
        return x

    def _prices(self) -> Floats:
        """Return what each step costs in the objective, or else in the widest budget."""
        cost = self._mip.instance.own_cost
        prices = np.r_[0 * self._way if cost is None else self._way * cost[self._columns], 0]
        if prices.max() <= 0 < self._room.size:
            prices = self._uses[[np.argmax((self._uses > 0).sum(axis=1))]].toarray()[0]
        return np.maximum(prices, SLACK * prices.max() if prices.max() > 0 else 1.0)

    def _best_move(
        self, y: Floats, here: Worth, prices: Floats | None
    ) -> tuple[Floats, Worth] | None:
        """With ``prices``, add the step that gains most for its price, even if that is nothing.

        Without them, find the best swap that gains. Until the distances meet their limits, a gain
        is one of the margin.
        """
        spare, is_short = y.size - 1, here.margin < 0
        dropped = np.r_[spare, np.flatnonzero(y) if prices is None else []].astype(int)
        start, left = here.margin if is_short else here.value, self._room - self._uses @ y
        noise = SLACK * abs(start) if math.isfinite(start) else 0.0
        best, found, start = noise, None, max(start, -1e100)
        is_open = np.array([self._fitting(y, left, column) for column in dropped])
        is_open[np.arange(dropped.size), dropped] = False
        if prices is not None:
            best = -math.inf if is_short or (left < 0).any() else -noise / prices.max() - 1e-300
        per = np.ones(y.size) if prices is None else prices
        bounds, cuts = np.where(is_open, np.inf, -np.inf), list(self._cuts)
        while self._trials_left > 0 and not self._mip.monitor.is_hurried:
            for slope, offset, is_value in cuts:
                most = (slope @ y + offset - slope[dropped])[:, None] + slope
                if is_value != is_short:
                    np.minimum(bounds, (most - start) / per, out=bounds)
                elif not is_value:
                    bounds[most < -FEASIBLE] = -np.inf
            row, column = divmod(int(np.argmax(bounds)), y.size)
            if not bounds[row, column] > best + (found is not None) * noise / per[column]:
                break
            bounds[row, column], other = -np.inf, y.copy()
            other[dropped[row]] -= 1
            other[column] += 1
            other[spare] = 0
            worth, cuts = self._evaluate(other)
            reached = worth.margin if is_short else -np.inf if worth.margin else worth.value
            if (gain := (reached - start) / per[column]) > best:
                best, found = gain, (other, worth)
        return found

    def _fitting(self, y: Floats, left: Floats, dropped: int) -> Bools:
        """Mark the steps that can replace this one, so that no row is broken, or broken further."""
        entries = self._entries
        freed = np.bincount(entries.row, entries.data * (entries.col == dropped), left.size)
        room = np.maximum(left, 0) + freed
        # A row that the loss has broken must be among those that the new step mends.
        broken = np.bincount(entries.col, entries.data > room[entries.row], y.size)
        touched = np.bincount(entries.col, room[entries.row] < 0, y.size)
        return (y == 0) & (broken == 0) & (touched == np.count_nonzero(room < 0))

    def _design(self, y: Floats) -> Floats:
        x = self._least.copy()
        x[self._columns] += self._way * y[:-1]
        return x

    def _evaluate(self, y: Floats) -> tuple[Worth, list[_Cut]]:
        self._trials_left -= 1
        worth, cuts = self._by_solve(y) if self._form is None else self._by_routes(self._form, y)
        self._cuts += cuts
        return worth, cuts

    def _by_solve(self, y: Floats) -> tuple[Worth, list[_Cut]]:
        mip, x, dual = self._mip, self._design(y), None
        if mip.is_direct:
            flat = [np.zeros(block.stencil.num_nodes) for block in mip.instance.blocks]
            point = lower.complete(mip.instance, x, flat)
        elif (trial := mip.offer(x)).point is None:
            return Worth(-1e100, -math.inf), []
        else:
            point, dual = trial.point, trial.proof
        # A row that asks for more steps is met by taking them, and is no shortfall of a distance.
        is_met = point.violation <= FEASIBLE or (self._room < self._uses @ y).any()
        worth = Worth(0.0 if is_met else -point.violation, point.value)
        return worth, [] if dual is None or not dual.proven else [self._cut_of(dual, y)]

    def _cut_of(self, dual: Dual, y: Floats) -> _Cut:
        """A dual bound moves with each fixed column, by its reduced cost."""
        instance = self._mip.instance
        net = ReducedCosts.before_prices(instance, dual.term_duals[: len(instance.terms)])
        net -= instance.polytope.charges(dual.prices)
        for block, gain in zip(instance.blocks, dual.gains.weights, strict=True):
            net += block.weights.adjoint(gain)
        slope = np.r_[self._way * net[self._columns], 0]
        return _Cut(slope, dual.bound - float(slope @ y), is_value=True)

    def _by_routes(self, form: LevelForm, y: Floats) -> tuple[Worth, list[_Cut]]:
        surplus = form.surplus(y[:-1], routes := form.routes(y[:-1]))
        rows = np.union1d(form.routed, np.flatnonzero(form.levels > 0))
        gains = [m @ r.slope for m, r in zip(form.transposed_weights, routes, strict=True)]
        is_value = form.levels[rows] > 0
        units = np.where(is_value, form.levels[rows], np.abs(form.needs[rows]))
        units[units == 0] = 1.0
        slopes = (form.gains[rows].toarray() + form.rates[rows] @ gains) / units[:, None]
        slopes, reached = np.c_[slopes, np.zeros(rows.size)], surplus[rows] / units
        margin = float(reached[~is_value].min(initial=0.0))
        worth = Worth(margin if margin < -FEASIBLE else 0.0, float(reached[is_value].min()))
        is_tight = reached <= np.where(is_value, worth.value, margin)
        parts = slopes[is_tight], (reached - slopes @ y)[is_tight], is_value[is_tight].tolist()
        return worth, list(map(_Cut, *parts))

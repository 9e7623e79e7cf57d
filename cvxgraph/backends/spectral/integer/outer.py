"""The outer approximation: a linear relaxation of the instance that cuts make ever tighter.

    maximise    constant - cost @ x + sum of coefficient * level - sum of charges
    subject to  the linear rows,  level <= each cut of its spectral term,
                charge >= each cut of its convex term

A convex term g(v) has the cut y @ v - g*(y) for any multiplier y, and its proximal step gives a y
that cuts a point off. Every cut is globally valid, so all nodes of a search share them.

Duran and Grossmann (1986); Quesada and Grossmann (1992).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.mip.lp import ScaledLP, scaled_rows
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.spectral.integer.region import Row, inequalities
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle
from cvxgraph.backends.terms import Cones, Limit, LinearRows, Term

_SAFETY = 1e-9  # a cut is loosened by this fraction of its terms, for its rounding errors
_VIOLATED = 1e-6  # of a row that is scaled to one
_STIFF = 1e3  # a proximal step this much shorter than the point has nearly the gradient


class Optimum(NamedTuple):
    """No feasible point is worth more than ``bound``.

    Moving column j by one from the bound that it is on lowers that by ``abs(reduced[j])``.
    """

    bound: float
    x: Floats | None = None
    levels: Floats = np.empty(0)
    reduced: Floats = np.empty(0)


class Proof(NamedTuple):
    """From a continuous solve: a cut of each spectral term, and a dual of each nonlinear one."""

    cuts: list[Cut]
    duals: list[Floats]

    @classmethod
    def of(cls, instance: SpectralInstance, outcome: Outcome) -> "Proof":
        duals = zip(
            instance.rest.terms, outcome.dual.term_duals if outcome.dual else [], strict=False
        )
        cuts = outcome.state.cuts if outcome.state and instance.spectral_terms else []
        return cls(cuts, [dual for term, dual in duals if not isinstance(term, LinearRows)])


class OuterApproximation:
    """``sizes`` and ``levels`` are the magnitudes of the columns and of the spectral terms.

    Its own columns are x, a level for each spectral term that has no epigraph variable, and a
    charge for each convex term.
    """

    def __init__(
        self, instance: SpectralInstance, oracles: list[Oracle], sizes: Floats, levels: Floats
    ) -> None:
        self._instance, self._oracles, rest = instance, oracles, instance.rest
        count, terms = len(instance.spectral_terms), len(rest.terms)
        self._levels = [
            rest.size + index if q.epigraph is None else q.epigraph
            for index, q in enumerate(instance.spectral_terms)
        ]
        self._signs = np.array(
            [1 if q.epigraph is None else q.function.sign for q in instance.spectral_terms]
        )
        coefficients = np.array([term.coefficient for term in instance.spectral_terms])
        is_cost = np.array([not rest_term.is_constraint for rest_term in rest.terms], dtype=bool)
        cost = np.r_[np.zeros(rest.size) if rest.cost is None else rest.cost, -coefficients]
        self._unit = float(np.abs(cost * np.r_[sizes, levels]).max()) or 1.0
        self._sizes = np.r_[sizes, levels, np.full(terms, self._unit)]
        self._reach = np.where(np.r_[coefficients > 0, is_cost], np.inf, 0.0)
        self._first_charge = rest.size + count
        rows, limits = inequalities(rest)
        self._lp = ScaledLP(np.r_[cost, is_cost], self._sizes, self._unit)
        self._lp.add_rows(rows, limits)
        self._first_cut, self._last_used, self._clock = limits.size, np.empty(0), 0
        self._room = int(
            np.clip(
                TUNING.most_cut_entries / self._sizes.size, TUNING.fewest_cuts, TUNING.most_cuts
            )
        )
        self._latest: Floats | None = None

    def solve(
        self,
        lower: Floats,
        upper: Floats,
        must_stop: Callable[[], bool],
        ceilings: Floats | None = None,
    ) -> Optimum:
        """``ceilings`` are bounds on the spectral terms that are known by other means."""
        lower, upper = self._box(lower, upper, ceilings)
        if (lower > upper).any():
            return Optimum(-math.inf)
        vertex, size = self._lp.solve(lower, upper, must_stop), self._instance.rest.size
        bound = self._instance.rest.constant - vertex.bound
        self._latest = vertex.x
        if vertex.x is None:
            return Optimum(bound)
        self._clock += 1
        self._last_used[vertex.duals[self._first_cut :] != 0] = self._clock
        z, reduced = vertex.x, vertex.reduced
        return Optimum(bound, z[:size], self._signs * z[self._levels], reduced[:size])

    def separate(self, x: Floats, centre: Floats, *, exactly: bool) -> bool:
        """Add cuts that the latest optimum x breaks, and tell whether there were any.

        Cuts from a little nearer the ``centre`` are steadier, and exist where x is disconnected.
        """
        rows: list[Row] = []
        pairs = zip(self._instance.spectral_terms, self._oracles, strict=True)
        for index, (term, oracle) in enumerate(pairs):
            for share in (0.0, TUNING.inward) if exactly else (TUNING.inward,):
                weights = term.weights_at(x + share * (centre - x))
                value, slope = oracle.at(weights, gradient=True)
                if slope is not None:
                    rows.append(self._of_objective(index, Cut(slope, value - slope @ weights)))
                    break
        for index, rest_term in enumerate(self._instance.rest.terms):
            if not isinstance(rest_term, LinearRows):
                rows += self._of_term(index, self._multiplier(rest_term, x))
        return self.add(rows, if_violated=True)

    def learn(self, proof: Proof) -> None:
        rows = [self._of_objective(*each) for each in enumerate(proof.cuts)]
        nonlinear = [
            k for k, t in enumerate(self._instance.rest.terms) if not isinstance(t, LinearRows)
        ]
        for index, dual in zip(nonlinear, proof.duals, strict=False):
            rows += self._of_term(index, dual)
        self.add(rows, if_violated=False)

    def add(self, cuts: Iterable[Row], *, if_violated: bool) -> bool:
        """Add rows that every feasible point meets. Tell whether any was kept."""
        if not (cuts := list(cuts)):
            return False
        for cut in cuts:
            cut.entries.resize(cut.entries.shape[0], self._sizes.size)
        rows = cuts[0].entries if len(cuts) == 1 else sp.vstack([c.entries for c in cuts], "csr")
        with np.errstate(invalid="ignore"):
            limits, sums = np.hstack([cut.limit for cut in cuts]), abs(rows) @ self._sizes
            limits = limits + _SAFETY * (np.abs(limits) + sums)
            kept = np.isfinite(limits + sums) & (sums > 0)  # an empty cut may be all rounding
            if if_violated and self._latest is not None:
                kept &= rows @ self._latest > limits + _VIOLATED * scaled_rows(rows, self._sizes)[1]
        if not kept.any():
            return False
        if self._last_used.size >= self._room:
            stale = self._last_used < np.median(self._last_used)
            self._lp.drop_rows(self._first_cut + np.flatnonzero(stale))
            self._last_used = self._last_used[~stale]
        self._lp.add_rows(rows if kept.all() else rows[kept], limits[kept])
        self._last_used = np.r_[self._last_used, np.full(kept.sum(), self._clock)]
        return True

    def _box(self, lower: Floats, upper: Floats, ceilings: Floats | None) -> tuple[Floats, Floats]:
        lower, upper = np.r_[lower, -self._reach], np.r_[upper, self._reach]
        for index, ceiling in enumerate(() if ceilings is None else ceilings):
            level = self._levels[index]
            if self._signs[index] > 0:
                upper[level] = min(upper[level], ceiling)
            else:
                lower[level] = max(lower[level], -ceiling)
        return lower, upper

    def _of_objective(self, index: int, cut: Cut) -> Row:
        weights, row = self._instance.spectral_terms[index].weights, np.zeros(self._sizes.size)
        row[: self._instance.rest.size] = -weights.adjoint(cut.slope)
        row[self._levels[index]] += self._signs[index]
        return Row(sp.csr_array(row[None]), cut.offset + cut.slope @ weights.offset)

    def _multiplier(self, term: Term, x: Floats) -> Floats:
        v = term.rows(x)
        sizes = term.rows.magnitude(self._sizes[: x.size]) + np.abs(v)
        if term.blocks is not None:
            sizes = np.bincount(term.blocks, sizes)[term.blocks]
        penalty = _STIFF * self._unit / np.where(sizes > 0, sizes, sizes.max() or 1.0) ** 2
        step = v - term.prox(v, penalty)
        return np.where(np.abs(step) > 1e-12 * sizes, penalty * step, 0.0)

    def _of_term(self, index: int, dual: Floats) -> Iterator[Row]:
        """Each cone of a product gives a cut of its own."""
        term = self._instance.rest.terms[index]
        if isinstance(term, Cones):
            norms = np.sqrt(np.bincount(term.blocks, dual**2))[term.blocks]
            dual = term.nearest_dual(dual / np.where(norms > 0, norms, 1))
            used = np.bincount(term.blocks, dual**2) > 0.01  # the others are rounding errors
            sums = sp.csr_array((dual, (term.blocks, np.arange(dual.size))))[used]
            yield Row(sp.csr_array(sums @ term.rows.sparse), -(sums @ term.rows.offset))
            return
        for part in _by_limit(term, dual):
            part, row = term.nearest_dual(part), np.zeros(self._sizes.size)
            row[: self._instance.rest.size] = term.rows.adjoint(part)
            row[self._first_charge + index] = 0.0 if term.is_constraint else -1.0
            if row.any():
                yield Row(sp.csr_array(row[None]), term.conjugate(part) - part @ term.rows.offset)


def _by_limit(term: Term, dual: Floats) -> list[Floats]:
    """Split the multiplier of a few separate limits, whose own cuts are stronger than their sum."""
    if not isinstance(term, Limit):
        return [dual]
    owner = np.r_[term.sublevel.owner, np.arange(dual.size - term.sublevel.owner.size)]
    active = np.unique(owner[dual != 0])
    return (
        [dual * (owner == each) for each in active] if active.size <= TUNING.fewest_cuts else [dual]
    )

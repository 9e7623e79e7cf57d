"""Many scenarios in the SDP interior point method: their terms as rows, and a working set."""

from dataclasses import replace
from itertools import compress

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates.incumbent import assess
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.cones.program import Builder
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals, epigraph_rows
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles.oracle import Cut, Sample
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.affine import AffineMap

_FIRST = 16  # scenarios in a working set, which then at most doubles in each round
_MOST = 1 / 4  # of the scenarios: with a larger set, the rounds cost more than one solve of all
_NUDGE = 1e-6  # relative


class LinearForm:
    """An instance whose polyhedral terms, such as a minimum or a tail, are rows on more columns.

    Only if it ``is_linear`` are there such an ``instance``, and ``sizes`` for its new columns.
    """

    def __init__(self, instance: SpectralInstance, sizes: Floats) -> None:
        rest, self.instance, self.sizes = instance.rest, instance, np.empty(0)
        self._terms, self._builder = rest.terms, None
        self.is_linear = all(isinstance(term, LinearRows) for term in rest.terms)
        if self.is_linear:
            return
        self._builder = builder = Builder()
        x = builder.unknown(sizes)
        self._inputs = [builder.input(x.mapped(t.rows.sparse) + t.rows.offset) for t in rest.terms]
        for term, rows in zip(rest.terms, self._inputs, strict=True):
            term.add_cones(builder, rows)
        program = builder.program()
        self.is_linear = all(isinstance(cone, barriers.Orthant) for cone, _ in program.cones)
        self.sizes, box = program.sizes[rest.size :], rest.polytope
        free, embedding = (
            np.full(self.sizes.size, np.inf),
            sp.eye_array(rest.size, program.cost.size),
        )
        box = replace(
            box,
            lower=np.r_[box.lower, -free],
            upper=np.r_[box.upper, free],
            budgets=sp.csr_array(box.budgets @ embedding),
        )
        is_equal = np.arange(program.offset.size) < program.zeros
        linear = LinearRows(AffineMap(-program.rows, -program.offset), is_equal)
        cost = program.cost + (0.0 if rest.cost is None else rest.cost @ embedding)
        terms = [
            replace(
                q, weights=AffineMap(sp.csr_array(q.weights.sparse @ embedding), q.weights.offset)
            )
            for q in instance.spectral_terms
        ]
        self.instance = SpectralInstance(
            terms, replace(rest, polytope=box, cost=cost, terms=[linear])
        )

    def term_duals(self, of_rows: list[Floats]) -> list[Floats]:
        """Return the multipliers of the terms as they were given."""
        if self._builder is None:
            return of_rows
        duals = (-self._builder.multiplier(rows, of_rows[0]) for rows in self._inputs)
        return [term.nearest_dual(dual) for term, dual in zip(self._terms, duals, strict=True)]


class WorkingSet:
    """The spectral terms that keep their inequalities. One cut stands in for each of the others.

    That relaxes the instance, so its multipliers prove a bound for all scenarios.
    """

    def __init__(self, instance: SpectralInstance, x: Floats, samples: list[Sample]) -> None:
        """Hold the lowest terms at x, twice as many as count there, as a tail has several."""
        self._whole, self._cuts = instance, [sample.cut for sample in samples]
        self.is_held: Bools = ~instance.has_epigraph
        if _MOST * instance.has_epigraph.sum() < _FIRST:
            self.is_held[:] = True
            return
        worse, terms = x.copy(), instance.spectral_terms
        for term in compress(terms, instance.has_epigraph):
            worse[term.epigraph] -= term.function.sign * _NUDGE * abs(x[term.epigraph])
        lowest = sorted(
            np.flatnonzero(instance.has_epigraph).tolist(), key=lambda k: samples[k].value
        )
        self._hold(lowest, 2 * len(self._harmful(x, worse)))

    @property
    def instance(self) -> SpectralInstance:
        whole, rest, left = self._whole, self._whole.rest, ~self.is_held
        if not left.any():
            return whole
        rows = epigraph_rows(whole, self._cuts)
        cuts = LinearRows(AffineMap(rows.sparse[left], rows.offset[left]), ~left[left])
        held = [whole.spectral_terms[index] for index in np.flatnonzero(self.is_held)]
        return SpectralInstance(held, replace(rest, terms=[*rest.terms, cuts]))

    def certificate(self, cuts: list[Cut], duals: SpectralDuals) -> tuple[list[Cut], SpectralDuals]:
        """Extend a certificate of ``instance`` to all terms."""
        if self.is_held.all():
            return cuts, duals
        own, epigraphs = iter(cuts), np.empty(self.is_held.size)
        cuts = [next(own) if held else c for held, c in zip(self.is_held, self._cuts, strict=True)]
        epigraphs[self.is_held], epigraphs[~self.is_held] = duals.epigraphs, duals.terms[-1]
        return cuts, SpectralDuals(duals.prices, duals.terms[:-1], epigraphs)

    def grow(self, x: Floats, true: Floats) -> bool:
        """Hold the terms whose ``true`` epigraph variables spoil x most. Tell whether any does."""
        missed = [] if self.is_held.all() else self._harmful(x, true)
        self._hold(missed, self.is_held[self._whole.has_epigraph].sum())
        return bool(missed)

    def _harmful(self, x: Floats, worse: Floats) -> list[int]:
        """Rank the terms not held by the violation, then the loss, that their entry would bring."""

        def harm(index: int | None) -> tuple[float, float]:
            trial = x.copy()
            if index is not None:
                column = self._whole.spectral_terms[index].epigraph
                trial[column] = worse[column]
            point = assess(self._whole.rest, trial, [], 0.0)
            shortfall = np.abs(trial - self._whole.rest.polytope.clip(trial)).sum()
            return float(shortfall + np.maximum(point.excess, 0).sum()), -point.value

        harms, none = {int(k): harm(int(k)) for k in np.flatnonzero(~self.is_held)}, harm(None)
        return sorted((k for k in harms if harms[k] > none), key=harms.__getitem__, reverse=True)

    def _hold(self, ranked: list[int], count: int) -> None:
        is_scenario = self._whole.has_epigraph
        self.is_held[ranked[: max(_FIRST, count)]] = True
        if self.is_held[is_scenario].sum() > _MOST * is_scenario.sum():
            self.is_held[:] = True

"""An instance in which only some columns may leave zero, and the way back to the whole."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse
from cvxgraph.backends.certificates.incumbent import assess
from cvxgraph.backends.problem.outcome import Dual, Point
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals, SpectralGains
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.backends.terms import Assessment, LinearRows, Squares, Term
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import dot
from cvxgraph.projections.polytope import Polytope


class Restriction:
    """``instance`` has the ``columns`` that are held, and only the edges that they can weight.

    Each of its feasible points is one of the whole, with the same value.
    """

    def __init__(self, whole: SpectralInstance, is_held: Bools) -> None:
        self._whole, self.columns = whole, np.flatnonzero(is_held)
        rest, box, held = whole.rest, whole.rest.polytope, self.columns
        self._edges: list[Bools] = []
        self._rows: list[Bools | slice] = []
        self._constant, self._is_whole = 0.0, bool(is_held.all())
        spectral_terms = [self._spectral_term(term) for term in whole.spectral_terms]
        terms = [self._term(term) for term in rest.terms]
        budgets = box.budgets[:, held]
        self._budgets = kept = self._may_bind(budgets, -box.limits, box.equal)
        if (compiled := rest.compiled) is not None:
            of_x, of_ray = compiled.assess, compiled.recession
            compiled = compiled._replace(
                assess=lambda x: of_x(self.expand(x)),
                recession=lambda x, ray: of_ray(self.expand(x), self.expand(ray)),
                cost=None if compiled.cost is None else compiled.cost[held],
                constant=compiled.constant + self._constant,
            )
        part = replace(
            rest,
            polytope=Polytope(
                box.lower[held], box.upper[held], budgets[kept], box.limits[kept], box.equal[kept]
            ),
            cost=None if rest.cost is None else rest.cost[held],
            constant=rest.constant + self._constant,
            terms=terms,
            compiled=compiled,
        )
        self.instance = SpectralInstance(spectral_terms, part)

    def _spectral_term(self, term: SpectralTerm) -> SpectralTerm:
        matrix, offset = term.weights.sparse[:, self.columns], term.weights.offset
        self._edges.append(kept := (np.diff(matrix.indptr) > 0) | (offset != 0) | self._is_whole)
        weights, epigraph = AffineMap(matrix[kept], offset[kept]), term.epigraph
        if epigraph is not None:
            epigraph = int(np.searchsorted(self.columns, epigraph))
        tail, head = term.tail[kept], term.head[kept]
        return replace(term, tail=tail, head=head, weights=weights, epigraph=epigraph)

    def _term(self, term: Term) -> Term:
        """Leave out the squares that are constant now, and the constant rows that hold."""
        matrix, offset = sp.csr_array(term.rows.sparse[:, self.columns]), term.rows.offset
        if self._is_whole or not isinstance(term, LinearRows | Squares):
            self._rows.append(slice(None))
            return replace(term, rows=AffineMap(matrix, offset))
        kept = np.diff(matrix.indptr) > 0
        kept[0] = True  # no term is empty
        if isinstance(term, LinearRows):
            kept |= self._may_bind(matrix, offset, term.equal)
            term = replace(term, equal=term.equal[kept])
        else:
            self._constant -= dot(offset[~kept], offset[~kept])
        self._rows.append(kept)
        return replace(term, rows=AffineMap(matrix[kept], offset[kept]))

    def _may_bind(self, matrix: Sparse, offset: Floats, equal: Bools) -> Bools:
        is_broken = np.where(equal, offset != 0, offset > 0)
        return (np.diff(matrix.indptr) > 0) | is_broken | self._is_whole

    def expand(self, x: Floats) -> Floats:
        whole = np.zeros(self._whole.rest.size)
        whole[self.columns] = x
        return whole

    def point(self, own: Point) -> Point:
        """The whole problem's costs and constraints judge it anew."""
        atoms = Assessment(0.0, own.excess, own.scale)
        point = assess(self._whole.rest, self.expand(own.x), own.potentials, own.reward, [atoms])
        return replace(point, error=max(point.error, own.error))

    def multipliers(self, dual: Dual) -> SpectralDuals:
        """A row that was left out gets the slope of its term."""
        terms = []
        for term, kept, own in zip(
            self._whole.rest.terms, self._rows, dual.term_duals, strict=False
        ):
            terms.append(2.0 * isinstance(term, Squares) * term.rows.offset)
            terms[-1][kept] = own
        prices = np.zeros(self._budgets.size)
        prices[self._budgets] = dual.prices
        return SpectralDuals(prices, terms, (dual.gains.epigraphs or [np.empty(0)])[0])

    def cuts(self, dual: Dual) -> list[Cut]:
        """Price every edge by the dual matrices behind ``dual``."""
        cuts = []
        found = dual.gains.cuts if isinstance(dual.gains, SpectralGains) else []
        for term, kept, cut in zip(self._whole.spectral_terms, self._edges, found, strict=True):
            slope = np.empty(kept.size) if kept.all() else cut.across(term.tail, term.head)
            slope[kept] = cut.slope
            cuts.append(cut._replace(slope=slope))
        return cuts

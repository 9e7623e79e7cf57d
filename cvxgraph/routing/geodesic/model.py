"""A geodesic problem, read from cvxpy and restated as the instance that a back end takes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends import terms
from cvxgraph.backends.geodesic import network
from cvxgraph.backends.geodesic.instance import Field, FieldInstance
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.findings import Findings
from cvxgraph.routing.geodesic.find import Found
from cvxgraph.routing.geodesic.potentials import ColumnFacts, Placed, place
from cvxgraph.routing.geodesic.weights import check_data
from cvxgraph.routing.model import Model
from cvxgraph.routing.parts import Part
from cvxgraph.routing.program import Rows
from cvxgraph.routing.ties import PLAIN, Ties

_FEEDS_WEIGHTS = PLAIN - 1


@dataclass
class Site:
    """One field in the user's columns. ``columns`` hold its potential, or its distance.

    ``unlimited`` lists the groups whose weight is free to grow. They are left out of the field,
    and given enough weight afterwards.
    """

    found: Found
    weights: AffineMap
    columns: Ints | None
    unlimited: Ints
    placed: Placed = None  # type: ignore[assignment]

    @property
    def is_active(self) -> bool:
        field = self.placed.field
        return field is not None and bool(field.supply.size or field.link_nodes.size)

    @property
    def is_unbounded(self) -> bool:
        return self.placed.field is None and self.found.stand_in is None


class FieldModel(Model):
    """``instance`` maximises, whichever way the user wrote the objective."""

    def __init__(self, findings: Findings, fields: list[Found]) -> None:
        super().__init__(findings)
        self.sites = [self._site(found) for found in fields]
        self.ties = Ties(self.program, self._owners())

        for site in self.sites:
            if not site.found.is_metric:
                self._keep_weights_nonnegative(site)
        facts = self._facts()
        free = self._free_columns(facts)
        for site in self.sites:
            unlimited = site.weights.sparse @ free[self.ties.leader] > 0 if free.any() else None
            if site.found.is_metric and (unlimited := self._free_cells(site, facts)).any():
                # They stay in the field, but if no route avoids them, it is unbounded.
                site.placed = self._placed(site, facts, unlimited)
                if site.is_unbounded:
                    continue
            if site.found.is_metric or unlimited is None or not unlimited.any():
                unlimited = None
            else:
                site.unlimited = np.flatnonzero(unlimited)
            site.placed = self._placed(site, facts, unlimited)
        self.instance = self._with_fields(*self._without_potentials(facts, free))

    @property
    def parts(self) -> list[Part]:
        return [site.found.part for site in self.sites] + self.program.parts

    @property
    def active_sites(self) -> list[Site]:
        """The sites behind the instance's fields, in their order."""
        return [site for site in self.sites if site.is_active]

    def _site(self, found: Found) -> Site:
        with found.part.blamed():
            weights = self.columns.affine(found.weights)
        columns = None
        if found.potential is not None:
            columns = self.columns.affine(found.potential).sparse.indices
        elif found.stand_in is not None:
            columns = np.array([self.columns.span(found.stand_in).start])
        found.weights = found.potential = None  # large, and now restated
        return Site(found, AffineMap.of(weights.sparse, weights.offset), columns, np.empty(0, int))

    def _owners(self) -> Ints:
        owner = np.full(self.columns.size, PLAIN, dtype=np.int32)
        for site in self.sites:
            owner[site.weights.sparse.indices] = _FEEDS_WEIGHTS
        for number, site in enumerate(self.sites):
            if site.columns is not None:
                owner[site.columns] = number
        return owner

    def _keep_weights_nonnegative(self, site: Site) -> None:
        """Put this in the box where a weight has one variable. The field holds the rest."""
        lower, upper = self.ties.bounds()
        if lower is not self.program.box.lower:
            lower, upper = (end[self.ties.leader] + self.ties.shift for end in (lower, upper))
        least, most = site.weights.range(lower, upper)
        with site.found.part.blamed():
            check_data(site.found, site.weights, least, most)
        if (least < 0).any():
            matrix = site.weights.sparse
            groups = np.flatnonzero((least < 0) & (np.diff(matrix.indptr) == 1))
            rows, offset = matrix[groups], site.weights.offset[groups]
            self.program.box.add(site.found.part, groups, rows.indices, -rows.data, -offset, False)

    def _facts(self) -> ColumnFacts:
        program, size = self.program, self.columns.size
        cost = program.cost.toarray().ravel()
        used, resists = np.zeros(size), np.zeros(size)
        uses = [(rows.affine.sparse, not rows.equal) for rows in program.rows]
        uses += [(p.term.rows.sparse, isinstance(p.term, terms.Largest)) for p in program.penalties]
        if self.leftovers is not None:
            uses.append((self.leftovers.term.rows.sparse[:, :size], False))
            uses.append((sp.csr_array(self.leftovers.cost[None, :size]), True))
        for matrix, is_monotone in uses:
            used[matrix.indices] = 1
            resists[matrix.indices[matrix.data > 0] if is_monotone else matrix.indices] = 1
        for site in self.sites:
            if site.weights.matrix is not None:
                resists[site.weights.matrix.indices[site.weights.matrix.data < 0]] = 1

        lower, upper = self.ties.bounds()
        cost, used, resists = (self.ties.pooled(values) for values in (cost, used, resists))
        return ColumnFacts(
            lower, upper, cost, used > 0, (resists > 0) | (cost > 0) | (upper < np.inf)
        )

    def _free_columns(self, facts: ColumnFacts) -> Bools:
        """Mark the leaders that can grow without limit or cost, and only lengthen routes."""
        free = ~facts.resists_rising & ~facts.used & (facts.cost == 0) & np.isfinite(facts.lower)
        if not free.any():
            return free
        leader, feeds = self.ties.leader, np.zeros(free.size, dtype=bool)
        for site in self.sites:
            matrix = site.weights.sparse
            feeds[leader[matrix.indices]] = True
            shared = np.repeat(np.diff(matrix.indptr) > 1, np.diff(matrix.indptr))
            free[
                leader[matrix.indices[shared | (site.found.power > 1 or site.found.is_metric)]]
            ] = False
        return free & feeds

    def _free_cells(self, site: Site, facts: ColumnFacts) -> Bools:
        """Mark the groups whose metric is a variable's matrix that nothing limits or prices."""
        matrix, cells = site.weights.sparse, site.found.domain._weight_shape
        if (spectra := self.program.spectra) is None or (np.diff(matrix.indptr) != 1).any():
            return np.zeros(1, dtype=bool)
        free = spectra.holds & ~facts.used & ~facts.resists_rising & (facts.cost == 0)
        return free[matrix.indices].reshape(math.prod(cells), -1).all(axis=1)

    def _placed(self, site: Site, facts: ColumnFacts, unlimited: Bools | None) -> Placed:
        found = site.found
        stencil, connected = found.domain._stencil(), found.domain._surely_connected
        if unlimited is not None:
            stencil, connected = stencil.without(unlimited), False
        field = Field(
            stencil,
            site.weights,
            flow_norm=found.flow_norm,
            power=found.power,
            toll=found.toll,
            is_metric=found.is_metric,
        )
        if found.atom is None:
            return place(field, self.ties.leader[site.columns], facts, connected=connected)
        if site.columns is None:
            field = replace(field, supply=np.array([found.toll]))
        else:
            field = replace(field, link_columns=site.columns)
        route = found.atom.spec
        return Placed(*network.between(field, route.sources, route.targets, connected=connected))

    def _without_potentials(self, facts: ColumnFacts, free: Bools) -> tuple[Floats, Floats]:
        lower, upper = facts.lower, facts.upper
        if free.any():
            upper = np.where(free, lower, upper)

        leader, shift, kept = self.ties.leader, self.ties.shift, np.ones(lower.size, dtype=bool)
        for site in self.sites:
            if site.found.atom is None:
                own = np.zeros(kept.size, dtype=bool)
                own[leader[site.columns]] = True
                shift = shift + site.placed.level * own[leader] if site.placed.level else shift
                kept &= ~own
                if site.placed.field is not None:
                    kept[site.placed.field.link_columns] = True
        return self._reduce(lower, upper, shift, kept)

    def _with_fields(self, lower: Floats, upper: Floats) -> FieldInstance:
        reduction, program = self.reduction, self.program
        fields = []
        for site in self.sites:
            if site.is_active and (field := site.placed.field) is not None:
                weights = reduction.restrict(site.weights)
                links = reduction.index(field.link_columns)
                weights = AffineMap.of(weights.sparse, weights.offset)
                fields.append(replace(field, weights=weights, link_columns=links))
            elif (
                not site.found.is_metric
                and (mixed := np.diff(site.weights.sparse.indptr) > 1).any()
            ):
                negated = AffineMap(-site.weights.sparse, -site.weights.offset)
                rows = Rows(site.found.part, negated, np.arange(negated.size), False)
                program.rows.append(rows.take(mixed))
        rest = self._instance(lower, upper, [field.link_columns for field in fields])
        return FieldInstance.of(rest, fields)

"""A geodesic problem, read from cvxpy and restated as the instance that a back end takes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.geodesic import network, terms
from cvxgraph.backends.geodesic.instance import Assessment, Field, Instance
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.polytope import ROUNDING
from cvxgraph.linalg.spectrahedron import Spectrahedron
from cvxgraph.routing import budgets
from cvxgraph.routing.budgets import Block
from cvxgraph.routing.columns import Columns
from cvxgraph.routing.forms import Form
from cvxgraph.routing.geodesic.find import Findings, Found
from cvxgraph.routing.geodesic.potentials import ColumnFacts, Placed, place
from cvxgraph.routing.geodesic.weights import check_data
from cvxgraph.routing.leftovers import Leftovers
from cvxgraph.routing.program import Part, Program, Rows
from cvxgraph.routing.reduction import Reduction
from cvxgraph.routing.spectra import Spectra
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


class Model:
    """``instance`` maximises, whichever way the user wrote the objective."""

    def __init__(self, findings: Findings) -> None:
        self._links = findings.links
        self.columns = Columns(findings.variables)
        matrices = findings.metric_variables
        spectra = Spectra(self.columns, matrices) if matrices else None
        self.program = program = Program(self.columns, spectra)
        for variable in findings.variables:
            program.add_attributes(variable)
        for part in findings.constraints:
            program.add_constraint(part)
        program.add_cost(findings.objective)
        if spectra is not None:
            for variable in matrices:
                spectra.add(None, self.columns.affine(Form.of_source(variable)), variable.shape)
            spectra.bound(program.box.lower, program.box.upper)
        self.sites = [self._site(found) for found in findings.fields]
        self.leftovers = Leftovers(program.leftovers, self.columns) if program.leftovers else None
        self.ties = Ties(program, self._owners())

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
        self._reduce(facts, free)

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

    def _reduce(self, facts: ColumnFacts, free: Bools) -> None:
        helpers = 0 if self.leftovers is None else self.leftovers.helpers
        lower, upper = facts.lower, facts.upper
        if (crossed := lower > upper).any():
            if ((lower - upper)[crossed] > ROUNDING * np.abs(upper[crossed])).any():
                self.program.contradiction = "a lower bound is above its upper bound"
            upper = np.maximum(lower, upper)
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
        if helpers:
            leader = np.r_[leader, leader.size + np.arange(helpers)]
            shift, kept = (
                np.pad(shift, (0, helpers)),
                np.pad(kept, (0, helpers), constant_values=True),
            )
            lower = np.pad(lower, (0, helpers), constant_values=-np.inf)
            upper = np.pad(upper, (0, helpers), constant_values=np.inf)
        self.reduction = Reduction(leader, shift, kept)
        self.instance = self._instance(self.reduction.bounds(lower), self.reduction.bounds(upper))

    def _instance(self, lower: Floats, upper: Floats) -> Instance:
        reduction, program = self.reduction, self.program
        fields, linked = [], np.zeros(reduction.size, dtype=bool)
        for variable in self._links:
            linked[reduction.index(np.r_[self.columns.span(variable)])] = True
        for site in self.sites:
            if site.is_active and (field := site.placed.field) is not None:
                weights = reduction.restrict(site.weights)
                links = reduction.index(field.link_columns)
                linked[links] = True
                weights = AffineMap.of(weights.sparse, weights.offset)
                fields.append(replace(field, weights=weights, link_columns=links))
            elif (
                not site.found.is_metric
                and (mixed := np.diff(site.weights.sparse.indptr) > 1).any()
            ):
                negated = AffineMap(-site.weights.sparse, -site.weights.offset)
                rows = Rows(site.found.part, negated, np.arange(negated.size), False)
                program.rows.append(rows.take(mixed))

        blocks = [block for rows in program.rows if (block := self._block(rows)) is not None]
        self.budgets, self.linear = budgets.split(blocks, linked, program.spectra)
        further: list[terms.Term] = (
            [terms.Linear(*budgets.stacked(self.linear))] if self.linear else []
        )
        further += [
            replace(p.term, rows=reduction.restrict(p.term.rows)) for p in program.penalties
        ]
        objective = reduction.restrict(AffineMap(program.cost, np.array([program.constant])))
        cost, constant = objective.sparse.toarray().ravel(), objective.offset[0]
        if (leftovers := self.leftovers) is not None:
            further.append(replace(leftovers.term, rows=reduction.restrict(leftovers.term.rows)))
            own = AffineMap(sp.csr_array(leftovers.cost[None]), np.array([leftovers.constant]))
            own = reduction.restrict(own)
            cost, constant = cost + own.sparse.toarray().ravel(), constant + own.offset[0]

        def assess_compiled(x: Floats) -> Assessment:
            assert leftovers is not None
            return leftovers.assess(reduction.expand(x))

        polytope = budgets.polytope(lower, upper, self.budgets)
        if (spectra := program.spectra) is not None:
            polytope = Spectrahedron(
                **vars(polytope), cells=reduction.index(spectra.cells), side=spectra.side
            )
        return Instance(
            polytope,
            fields,
            cost if cost.any() else None,
            0.0 - float(constant),
            further,
            None if leftovers is None else assess_compiled,
        )

    def _block(self, rows: Rows) -> Block | None:
        """Restate rows as a map of x, without those that ties and pins have settled."""
        affine = self.reduction.restrict(rows.affine)
        live = np.diff(affine.sparse.indptr) > 0
        if live.all():
            return Block(rows, affine)
        excess = np.abs(affine.offset) if rows.equal else affine.offset
        if (excess > 1e-9 * np.abs(rows.affine.offset).max())[~live].any():
            self.program.contradiction = f"{rows.part} can never hold"
        return self._block(rows.take(live)) if live.any() else None

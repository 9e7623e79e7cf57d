"""A problem without its graph atoms, restated as the instance that a back end takes."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends import terms
from cvxgraph.backends.shared.instance import Compiled, Instance
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.projections.spectrahedron import Spectrahedron
from cvxgraph.routing import budgets
from cvxgraph.routing.budgets import Block
from cvxgraph.routing.columns import Columns
from cvxgraph.routing.findings import Findings
from cvxgraph.routing.forms import Form
from cvxgraph.routing.leftovers import Leftovers
from cvxgraph.routing.parts import Part
from cvxgraph.routing.program import Program, Rows
from cvxgraph.routing.reduction import Reduction
from cvxgraph.routing.spectra import Spectra
from cvxgraph.routing.ties import Ties


class Model:
    """A family adds its atoms. It sets ``ties``, then calls ``_reduce`` and ``_instance``."""

    ties: Ties

    def __init__(self, findings: Findings) -> None:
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
        self.leftovers = Leftovers(program.leftovers, self.columns) if program.leftovers else None

    @property
    def parts(self) -> list[Part]:
        return self.program.parts

    def column_values(self, x: Floats) -> Floats:
        return self.reduction.expand(x)[: self.columns.size]

    def _reduce(
        self, lower: Floats, upper: Floats, shift: Floats, kept: Bools
    ) -> tuple[Floats, Floats]:
        """Choose the columns of x among the leaders, and return the bounds on x."""
        if (crossed := lower > upper).any():
            if ((lower - upper)[crossed] > ROUNDING * np.abs(upper[crossed])).any():
                self.program.contradiction = "a lower bound is above its upper bound"
            upper = np.maximum(lower, upper)
        leader = self.ties.leader
        if helpers := 0 if self.leftovers is None else self.leftovers.helpers:
            leader = np.r_[leader, leader.size + np.arange(helpers)]
            shift, kept = (
                np.pad(shift, (0, helpers)),
                np.pad(kept, (0, helpers), constant_values=True),
            )
            lower = np.pad(lower, (0, helpers), constant_values=-np.inf)
            upper = np.pad(upper, (0, helpers), constant_values=np.inf)
        self.reduction = Reduction(leader, shift, kept)
        return self.reduction.bounds(lower), self.reduction.bounds(upper)

    def _instance(self, lower: Floats, upper: Floats, links: list[Ints]) -> Instance:
        """``links`` are the entries of x that atoms set, which must stay out of the budgets."""
        reduction, program = self.reduction, self.program
        linked = np.zeros(reduction.size, dtype=bool)
        for entries in links:
            linked[entries] = True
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
        compiled = None
        if (leftovers := self.leftovers) is not None:
            residuals = leftovers.residuals
            compiled = Compiled(
                lambda x: residuals.assess(reduction.expand(x)),
                lambda x, d: residuals.recession(reduction.expand(x), reduction.spread(d)),
                cost if cost.any() else None,
                0.0 - float(constant),
            )
            further.append(replace(leftovers.term, rows=reduction.restrict(leftovers.term.rows)))
            own = AffineMap(sp.csr_array(leftovers.cost[None]), np.array([leftovers.constant]))
            own = reduction.restrict(own)
            cost, constant = cost + own.sparse.toarray().ravel(), constant + own.offset[0]

        polytope = budgets.polytope(lower, upper, self.budgets)
        if (spectra := program.spectra) is not None:
            polytope = Spectrahedron(
                **vars(polytope), cells=reduction.index(spectra.cells), side=spectra.side
            )
        return Instance(
            polytope,
            cost if cost.any() else None,
            0.0 - float(constant),
            further,
            compiled,
        )

    def _block(self, rows: Rows) -> Block | None:
        """Restate rows as a map of x, without those that ties and pins have settled."""
        affine = self.reduction.restrict(rows.affine)
        live = np.diff(affine.sparse.indptr) > 0
        if live.all():
            return Block(rows, affine)
        excess = np.abs(affine.offset) if rows.equal else affine.offset
        terms = np.abs(rows.affine.offset) + rows.affine.magnitude(
            self.column_values(np.zeros(self.reduction.size))
        )
        if (excess > ROUNDING * terms)[~live].any():
            self.program.contradiction = f"{rows.part} can never hold"
        return self._block(rows.take(live)) if live.any() else None

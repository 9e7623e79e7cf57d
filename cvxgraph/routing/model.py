"""From a parsed problem, through the reductions, to a back end's instance; and back."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends import terms
from cvxgraph.backends.certificates.duality import is_empty
from cvxgraph.backends.problem.instance import Compiled, Instance
from cvxgraph.backends.problem.outcome import Dual
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope
from cvxgraph.projections.spectrahedron import Spectrahedron
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.parts import Part, Role
from cvxgraph.routing.parse.problem import ParsedProblem, stacked
from cvxgraph.routing.presolve import (
    budgets,
    crossed_bounds,
    doubletons,
    empty_rows,
    forcing_rows,
    singletons,
    substitution,
)
from cvxgraph.routing.presolve.solution import Share, Solution

Steps = tuple[tuple[Callable[[Solution, Any], Solution], Any], ...]


@dataclass(frozen=True)
class Presolved:
    """A problem, with the inverse and the record of each reduction that led to it."""

    problem: ParsedProblem
    steps: Steps = ()

    def then(self, reduction: ModuleType, *args: Any) -> "Presolved":
        problem, record = reduction.apply(self.problem, *args)
        return Presolved(problem, (*self.steps, (reduction.invert, record)))

    def record(self, reduction: ModuleType) -> Any:
        return next(record for invert, record in self.steps if invert is reduction.invert)

    def postsolve(self, solution: Solution) -> Solution:
        for invert, record in reversed(self.steps):
            solution = invert(solution, record)
        return solution


def aggregated(problem: ParsedProblem, owner: Ints, *further: ModuleType) -> Presolved:
    """Run the reductions that keep every column. ``owner`` is as in ``doubletons.apply``.

    The ``further`` ones see each column's own bounds, before ties pool them.
    """
    bounded = Presolved(problem).then(empty_rows).then(singletons)
    return reduce(Presolved.then, further, bounded).then(doubletons, owner)


class Model:
    """What every family has: ``problem`` is over the user's columns, and ``reduced`` over x.

    A family decides which leading columns are ``kept``, and the ``shift`` of each column. Its
    atoms set the columns in ``epigraphs``, which stay out of the budgets.
    """

    def __init__(
        self,
        columns: Columns,
        start: Presolved,
        shift: Floats,
        kept: Bools,
        epigraphs: Sequence[Ints],
    ) -> None:
        exact = tuple(replace(rows, error=None) for rows in start.problem.rows)
        self.columns, self.problem = columns, replace(start.problem, rows=exact, outer=None)
        self.aggregation: doubletons.Aggregation = start.record(doubletons)
        done = start.then(crossed_bounds).then(substitution, self.aggregation.leader, shift, kept)
        self.substitution: substitution.Substitution = done.record(substitution)
        is_epigraph = np.zeros(self.substitution.size, dtype=bool)
        for entries in epigraphs:
            is_epigraph[self.substitution.index(entries)] = True
        self.presolved = done.then(empty_rows).then(forcing_rows).then(budgets, is_epigraph)
        self.reduced = self.presolved.problem
        self.rest = _instance(self.reduced, self.substitution)

    @property
    def roles(self) -> dict[Part, Role]:
        return dict(self.reduced.roles)

    def infeasibility(self) -> str | None:
        """Return why no point is feasible, if the reductions or the polytope alone show that."""
        if self.reduced.contradiction is None and is_empty(self.rest.polytope):
            return "no point within the bounds meets the budgets"
        return self.reduced.contradiction

    def column_values(self, x: Floats) -> Floats:
        values = self.presolved.postsolve(Solution(x)).x
        assert values is not None
        return values[: self.columns.size]

    def warm_start(self, previous: tuple[Any, Floats] | None) -> Any:
        """Return the last solve's state, or x as far as the user has since set the variables.

        ``previous`` holds that state, and the columns' values that the solve wrote.
        """
        values, (state, written) = self.columns.present_values(), previous or (None, np.empty(0))
        if state is not None and values.shape == written.shape:
            is_kept = np.isnan(values) | np.isclose(values, written, rtol=1e-9, atol=0)
            if is_kept.all():
                return state
        return None if np.isnan(values).all() else self.substitution.compress(values)

    def duals(self, dual: Dual, gain: Floats, of_atoms: Iterable[Share] = ()) -> dict[int, Any]:
        """Return each constraint's dual by its id. Overwrites the atoms' ``gain`` per column."""
        problem, of_terms, shares = self.problem, iter(dual.term_duals), []
        gain -= problem.cost.sparse.toarray().ravel()
        row_duals = np.r_[dual.prices, next(of_terms) if self.reduced.rows else []]
        for each in problem.terms:
            gain -= each.term.rows.adjoint(values := next(of_terms))
            if each.multiplier is not None:
                shares.append((each.part, each.origin, each.multiplier(values)))
        compiled = {}
        if (conic := problem.conic) is not None:
            gain -= (conic.cost + conic.term.rows.adjoint(values := next(of_terms)))[: gain.size]
            compiled = conic.duals(values)
        solution = self.presolved.postsolve(Solution(None, gain, tuple(shares), row_duals))
        found: Iterable[Share] = solution.shares
        if problem.spectra is not None and solution.gain is not None:
            found = chain(found, problem.spectra.duals(solution.gain))
        del gain, solution  # those shares and the atoms' are large, and are made one at a time
        return _by_constraint(self.roles, chain(found, of_atoms)) | compiled


def _instance(problem: ParsedProblem, columns: substitution.Substitution) -> Instance:
    further: list[terms.Term] = [terms.LinearRows(*stacked(problem.rows))] if problem.rows else []
    further += [each.term for each in problem.terms]
    cost, constant = problem.cost.sparse.toarray().ravel(), float(problem.cost.offset[0])
    compiled = None
    if (conic := problem.conic) is not None:
        compiled = Compiled(
            lambda x: conic.residuals.assess(columns.expand(x)),
            lambda x, d: conic.residuals.recession(columns.expand(x), columns.spread(d)),
            cost if cost.any() else None,
            0.0 - constant,
        )
        further.append(replace(conic.term, rows=columns.restrict(conic.term.rows)))
        own = columns.restrict(AffineMap(sp.csr_array(conic.cost[None]), np.r_[conic.constant]))
        cost, constant = cost + own.sparse.toarray().ravel(), constant + float(own.offset[0])

    if problem.budgets:
        rows, equal = stacked(problem.budgets)
        polytope = Polytope(problem.lower, problem.upper, rows.sparse, 0.0 - rows.offset, equal)
    else:
        polytope = Polytope.box(problem.lower, problem.upper)
    if (spectra := problem.spectra) is not None:
        cells = columns.index(spectra.cells).astype(np.int32, copy=False)
        polytope = Spectrahedron(**vars(polytope), cells=cells, side=spectra.side)
    return Instance(polytope, cost if cost.any() else None, 0.0 - constant, further, compiled)


def _by_constraint(roles: dict[Part, Role], shares: Iterable[Share]) -> dict[int, Any]:
    totals = {
        part: np.zeros(part.item.dual_variables[0].size)
        for part, role in roles.items()
        if part.number is not None and role is not Role.CONIC_ROWS
    }
    for part, where, values in shares:
        if (total := totals.get(part)) is None:
            continue
        if where is None:
            totals[part] = np.add(values, total, out=values)
        elif isinstance(where, slice):
            total[where] += values
        else:
            total += np.bincount(where, values, total.size)
        del values

    by_id: dict[int, Any] = {}
    for part, total in totals.items():  # a constraint that is listed twice has one id
        total += np.ravel(by_id.get(part.original.id, 0.0))
        by_id[part.original.id] = total.reshape(part.item.dual_variables[0].shape)[()]
    return by_id

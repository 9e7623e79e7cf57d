"""Sorting constraints and costs by the fastest form that holds them.

From fastest to most general: linear rows, the terms that a rule matches, and the conic fallback.
Nothing is ever dropped.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.adapter import internals
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.parse import forms, loops
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.conic import ConicFallback
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Part, Role
from cvxgraph.routing.parse.problem import ParsedProblem, ParsedTerm, Rows
from cvxgraph.routing.parse.remainder import Remainder
from cvxgraph.routing.parse.rules import shapes
from cvxgraph.routing.parse.rules.match import Match
from cvxgraph.routing.parse.rules.spectra import Spectra
from cvxgraph.routing.parse.rules.table import RULES


def parse(remainder: Remainder, columns: Columns) -> ParsedProblem:
    """Return the problem over these columns, with every Parameter at its present value."""
    matrices = remainder.metric_variables
    reader = _Reader(columns, spectra := Spectra(columns, matrices) if matrices else None)
    bounds, gathered = loops.gather(remainder.constraints, columns)
    for part in [*map(Part, remainder.declared), *remainder.constraints]:
        if part in gathered:
            # They take the first one's place, because of equal bounds the earliest gets the dual.
            reader.rows += bounds
            reader.roles[part], bounds = Role.BOUNDS, []
            continue
        with part.blamed():
            reader.roles[part] = reader.constraint(part)
    cost = reader.objective(remainder.objective)
    lower, upper = np.full(columns.size, -np.inf), np.full(columns.size, np.inf)
    if spectra is not None:
        spectra.bound(lower, upper)
    compiled = [part for part, role in reader.roles.items() if role is Role.CONIC_ROWS]
    return ParsedProblem(
        *(cost, lower, upper, tuple(reader.rows)),
        terms=tuple(reader.terms),
        conic=ConicFallback(compiled, columns) if compiled else None,
        spectra=spectra,
        roles=reader.roles,
    )


class _Reader:
    def __init__(self, columns: Columns, spectra: Spectra | None) -> None:
        self._columns, self._spectra = columns, spectra
        self.rows: list[Rows] = []
        self.terms: list[ParsedTerm] = []
        self.roles: dict[Part, Role] = {}

    def constraint(self, part: Part) -> Role:
        if (difference := internals.as_difference(part.item)) is None:
            return Role.BOUNDS if self._add_eigenvalue_bound(part) else _conic(part)
        expr, equal = difference
        form, origin = shapes.unfold_maxima(forms.read(expr))
        if not form.atoms():
            origin = np.arange(form.size, dtype=np.int32) if origin is None else origin
            self.rows.append(Rows(part, self._columns.affine(form), origin, equal, form.error))
            return Role.LINEAR_ROWS
        if self._spectra and not equal and self._spectra.add_largest(_owner(part), form, origin):
            return Role.BOUNDS
        for rule in () if equal else RULES:
            if rule.constraint and (match := rule.constraint(form, self._columns)):
                self._add_term(part, match, slice(None) if origin is None else origin)
                return rule.role
        return _conic(part)

    def objective(self, form: Form) -> AffineMap:
        """Take the atoms of a scalar form, and return its linear part."""
        rest = form.without(*(atom for atom, _ in form.atoms()))
        for atom, matrix in form.atoms():
            part, factors = Part(atom), matrix.toarray().ravel()
            with part.blamed():
                if not np.isfinite(factors).all():
                    raise ValueError("a coefficient is infinite")
                if not (factors.any() or any(limit.variables() for limit in atom.domain)):
                    _check_data(part)
                    continue
                for rule in RULES if factors.any() else ():  # the domain of an idle atom binds
                    if rule.cost and (match := rule.cost(atom, factors, self._columns)):
                        self._add_term(part, match, slice(None))
                        self.roles[part] = rule.role
                        rest = rest if match.cost is None else rest + match.cost
                        break
                else:
                    total = cp.sum(cp.multiply(factors.reshape(atom.shape), atom))
                    part = replace(part, item=total, original=atom)
                    self.roles[part] = _conic(part)
        linear = self._columns.affine(rest)
        if not np.isfinite(linear.offset[0]):
            raise ValueError("the objective has an infinite constant")
        return linear

    def _add_term(self, part: Part, match: Match, origin: Ints | slice) -> None:
        if (term := match.term) is not None:
            self.terms.append(ParsedTerm(part, term, origin, match.multiplier, match.is_monotone))
        if match.rows is not None:
            form, entries = match.rows
            entries = entries if isinstance(origin, slice) else origin[entries]
            self.rows.append(Rows(part, self._columns.affine(form), entries, False, form.error))
        for form in match.domain:  # its multiplier is no part of the constraint's
            implied, affine = replace(part, number=None), self._columns.affine(form.times(-1.0))
            self.rows.append(Rows(implied, affine, np.arange(form.size), False, form.error))

    def _add_eigenvalue_bound(self, part: Part) -> bool:
        if self._spectra is None or not isinstance(part.item, cp.PSD):
            return False
        return self._spectra.add(_owner(part), part.item.args[0])


def _owner(part: Part) -> Part | None:
    return None if part.number is None else part


def _conic(part: Part) -> Role:
    _check_data(part)
    return Role.CONIC_ROWS


def _check_data(part: Part) -> None:
    for node in internals.subexpressions(part.item):
        if not node.args and node.is_constant():
            forms.constant(node)  # raises on NaN

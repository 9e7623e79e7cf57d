"""The table of rules that match cvxpy's atoms to the convex terms of ``backends.terms``.

A new term is one row of ``RULES``. The first rule that matches wins, and what none matches goes to
the conic fallback. The problem is known to be DCP, so each factor has the sign that its atom needs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends import terms
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Role
from cvxgraph.routing.parse.rules import convex, shapes
from cvxgraph.routing.parse.rules.match import Match


class Rule(NamedTuple):
    """``cost`` matches ``sum(factors * atom)``, and ``constraint`` matches ``form <= 0``."""

    role: Role
    cost: Callable[[Any, Floats, Columns], Match | None] | None = None
    constraint: Callable[[Form, Columns], Match | None] | None = None


def _norm_cost(atom: Any, factors: Floats, columns: Columns) -> Match | None:
    if not (norms := shapes.weighted(shapes.as_norms(atom), np.abs(factors))):
        return None
    assert norms.block is not None
    return Match(terms.NormCost(columns.affine(norms.form), norms.block))


def _squares(atom: Any, factors: Floats, columns: Columns) -> Match | None:
    squares = shapes.weighted(shapes.as_squares(atom), np.sqrt(np.abs(factors)))
    return Match(terms.Squares(columns.affine(squares.form))) if squares else None


def _largest(atom: Any, factors: Floats, columns: Columns) -> Match | None:
    if atom.size > 1:
        return None
    rows, _ = shapes.unfold_maxima(Form.of_source(atom).times(factors))
    return None if rows.atoms() else Match(terms.Largest(columns.affine(rows)), is_monotone=True)


def _norm_ball(form: Form, columns: Columns) -> Match | None:
    """Match a sum of norms, or of squares, that is at most a constant."""
    atoms, limit = form.atoms(), -float(form.offset[0])
    if form.size > 1 or len(atoms) < len(form.parts) or not 0 < limit < np.inf:
        return None
    weights = [(atom, matrix.toarray().ravel()) for atom, matrix in atoms]
    norms = [shapes.weighted(shapes.as_norms(atom), size) for atom, size in weights]
    if all(norms):
        found, radius, slope = [p for p in norms if p], limit, 1.0
        sizes = [0 if p.block is None else p.block.max(initial=-1) + 1 for p in found]
        firsts = np.cumsum([0, *sizes[:-1]])
        block = np.concatenate([p.block + first for p, first in zip(found, firsts, strict=True)])
    else:
        squares = [shapes.weighted(shapes.as_squares(a), np.abs(s) ** 0.5) for a, s in weights]
        if not all(squares):
            return None
        found, radius, slope = [p for p in squares if p], limit**0.5, 0.5 / limit**0.5
        block = np.zeros(sum(p.form.size for p in found), dtype=int)
    if not block.size:
        return Match(None)
    ball = terms.NormBall(columns.affine(Form.stack([p.form for p in found])), block, radius)
    return Match(ball, lambda duals: slope * ball.norms(duals).max(keepdims=True))


RULES = (
    Rule(Role.NORM_COST, cost=_norm_cost),
    Rule(Role.QUADRATIC_COST, cost=_squares),
    Rule(Role.LARGEST, cost=_largest),
    Rule(Role.CONVEX_COST, cost=convex.cost),
    Rule(Role.NORM_BALL, constraint=_norm_ball),
    Rule(Role.LINEAR_ROWS, constraint=convex.interval),
    Rule(Role.CONVEX_LIMIT, constraint=convex.limit),
)

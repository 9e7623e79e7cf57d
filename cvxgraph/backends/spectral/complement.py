"""Restating 0/1 variables that remove edges as ones that keep them, which a search expects."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.spectral.instance import Design
from cvxgraph.linalg.affine import AffineMap


def removing(design: Design) -> Bools:
    return design.quantities[0].weights.sparse.sum(axis=0) < 0


def flipped(x: Floats, columns: Bools) -> Floats:
    return np.where(columns, 1 - x, x)


def restated(design: Design, columns: Bools) -> Design:
    """Return the design in which these columns stand for one minus themselves."""
    rest, polytope, signs = design.rest, design.rest.polytope, np.where(columns, -1.0, 1.0)

    def turned(affine: AffineMap) -> AffineMap:
        return AffineMap(sp.csr_array(affine.sparse @ sp.diags_array(signs)), affine(1.0 * columns))

    budgets = turned(AffineMap(polytope.budgets, -polytope.limits))
    polytope = replace(
        polytope,
        lower=np.where(columns, 1 - polytope.upper, polytope.lower),
        upper=np.where(columns, 1 - polytope.lower, polytope.upper),
        budgets=budgets.sparse,
        limits=-budgets.offset,
    )
    terms = [replace(term, rows=turned(term.rows)) for term in rest.terms]
    rest = replace(rest, polytope=polytope, terms=terms)
    if rest.cost is not None:
        rest = replace(rest, cost=signs * rest.cost, constant=rest.constant - rest.cost @ columns)
    return Design([replace(q, weights=turned(q.weights)) for q in design.quantities], rest)

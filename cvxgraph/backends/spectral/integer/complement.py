"""Restating 0/1 variables that remove edges as ones that keep them, which a search expects."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.spectral.integer.choices import Choices
from cvxgraph.backends.spectral.integer.selection import Selection
from cvxgraph.linalg.affine import AffineMap


def flipped(x: Floats, columns: Bools) -> Floats:
    return np.where(columns, 1 - x, x)


def restated(selection: Selection) -> tuple[Selection, Bools]:
    """Return it with the columns that remove edges standing for one minus themselves, and those."""
    if not (columns := selection.term.weights.sparse.sum(axis=0) < 0).any():
        return selection, columns
    term, choices, cost, required = selection
    signs = np.where(columns, -1.0, 1.0)

    def turned(affine: AffineMap) -> AffineMap:
        return AffineMap(sp.csr_array(affine.sparse @ sp.diags_array(signs)), affine(1.0 * columns))

    rows = turned(AffineMap(sp.csr_array(choices.rows), -choices.exact_limits))
    choices = Choices(rows.sparse, -rows.offset, choices.free, choices.monitor)
    term = replace(term, weights=turned(term.weights))
    return Selection(term, choices, signs * cost, required), columns

"""The same scenarios on cells twice as wide, roughly: ADMM only starts from them.

The variables of a coarse cell rise together from their lower bounds, and its weight is the mean of
its cells'. Every other variable, and so every term, stays as it is.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.geodesic.engines.scenarios import lanes
from cvxgraph.backends.geodesic.model.coarse_grid import coarse_block
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope

_FEWEST_CELLS = 2000  # on a smaller grid, a step is mostly Python, and a coarser one saves nothing


@dataclass(frozen=True)
class CoarseScenarios:
    """``spread`` maps a design of ``instance`` to one of ``fine``, and ``parent`` the cells."""

    fine: GeodesicInstance
    instance: GeodesicInstance
    spread: AffineMap
    parent: Ints

    @classmethod
    def of(cls, fine: GeodesicInstance) -> "CoarseScenarios | None":
        """Return None unless all suit the lanes of one grid, and no term reads the weights."""
        first, polytope = fine.blocks[0], fine.polytope
        if first.stencil.num_groups < _FEWEST_CELLS or not all(map(lanes.is_plain, fine.blocks)):
            return None
        if len(set(map(lanes.grid_of, fine.blocks))) > 1:
            return None
        blocks, means, home = [], [], np.full(fine.size, -1)
        for block in fine.blocks:
            if (found := coarse_block(block.as_reward)) is None:
                return None
            (own, parent, is_open), entries = found, block.weights.sparse
            cells = np.repeat(parent, np.diff(entries.indptr))
            home[entries.indices] = np.where(
                home[entries.indices] < 0, cells, home[entries.indices]
            )
            if own.target is None or (home[entries.indices] != cells).any():
                return None
            blocks.append(own)
            means.append(is_open)
        is_weight = home >= 0
        if any(is_weight[term.rows.sparse.indices].any() for term in fine.terms):
            return None

        home[~is_weight] = parent.size + np.flatnonzero(~is_weight)
        _, column, count = np.unique(home, return_inverse=True, return_counts=True)
        matrix = sp.csr_array((np.ones(fine.size), column, np.arange(fine.size + 1)))
        spread = AffineMap(matrix, np.where(is_weight, polytope.lower, 0.0))
        ends = polytope.lower, np.where(is_weight, polytope.implied_upper, polytope.upper)
        lower, upper = (np.bincount(column, end - spread.offset) / count for end in ends)
        limits = polytope.limits - polytope.budgets @ spread.offset
        budgets = _sorted(polytope.budgets @ matrix)
        if not np.diff(budgets.indptr).all():
            return None
        for k, (block, is_open) in enumerate(zip(fine.blocks, means, strict=True)):
            shares = is_open / np.maximum(np.bincount(parent, is_open), 1)[parent]
            mean = sp.csc_array((shares, parent, np.arange(parent.size + 1))).tocsr()
            rows = mean @ block.weights.sparse
            weights = AffineMap(_sorted(rows @ matrix), mean @ block.weights(spread.offset))
            blocks[k] = replace(blocks[k], weights=weights)
            if block.has_epigraph:
                blocks[k] = blocks[k].with_epigraph(column[block.epigraph_columns])
        terms = [
            replace(term, rows=AffineMap(_sorted(term.rows.sparse @ matrix), term.rows.offset))
            for term in fine.terms
        ]
        cost = None if fine.cost is None else matrix.T @ fine.cost
        box = Polytope(lower, upper, budgets, limits, polytope.equal)
        return cls(fine, GeodesicInstance(box, cost, terms=terms, blocks=blocks), spread, parent)

    def refined(self, flow: Floats) -> Floats:
        """Return the flow of each fine cell, as a row of its four arcs."""
        return (flow.reshape(-1, 4) / 4)[self.parent]


def _sorted(matrix: Sparse) -> Sparse:
    matrix = sp.csr_array(matrix)
    matrix.sort_indices()
    return matrix

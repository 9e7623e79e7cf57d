"""The same scenarios on cells twice as wide, roughly: ADMM only starts from them.

The variables of a coarse cell rise together from their lower bounds, and its weight is the mean of
its cells'. Every other variable, and so every term, stays as it is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.geodesic.engines.scenarios.batch import PackedFlow
from cvxgraph.backends.geodesic.model.coarse_grid import coarse_block
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope

_FEWEST_CELLS = 2000  # on a smaller grid, a step is mostly Python, and a coarser one saves nothing


class Guide(NamedTuple):
    """A coarse block's solution. Each fine cell carries the ``flow`` given for its ``parent``."""

    block: PotentialBlock
    parent: Ints
    potential: Floats
    flow: PackedFlow

    def interpolated(self, fine: PotentialBlock) -> Floats:
        """Return the potential on the nodes of a fine 2-D grid, bilinear between coarse cells."""
        coarse, lattice = self.block.stencil.lattice, fine.stencil.lattice
        assert coarse is not None and lattice is not None
        levels = self.potential - self.potential[self.block.ground]
        cells = levels[coarse.nodes].take(self.parent).reshape(lattice.shape)
        for lines in (cells, cells.T):
            pull = (lines[2::2] - lines[1:-1:2]) / 4
            lines[1:-1:2] += pull
            lines[2::2] -= pull
        potential = np.zeros(fine.stencil.num_nodes)
        potential[lattice.nodes] = cells
        potential[fine.ground], potential[fine.target] = 0, levels[self.block.target]
        return potential


@dataclass(frozen=True)
class CoarseScenarios:
    """``spread`` maps a design of ``instance`` to one of ``fine``, and ``parent`` the cells."""

    fine: GeodesicInstance
    instance: GeodesicInstance
    spread: AffineMap
    parent: Ints

    @classmethod
    def of(cls, fine: GeodesicInstance) -> "CoarseScenarios | None":
        """Return None unless all are Euclidean on grids of one shape, and no term reads weights."""
        polytope, lattices = fine.polytope, [block.stencil.lattice for block in fine.blocks]
        if len({lattice and lattice.shape for lattice in lattices}) > 1 or not all(
            block.gauge.is_euclidean and block.stencil.num_groups >= _FEWEST_CELLS
            for block in fine.blocks
        ):
            return None
        blocks: list[PotentialBlock] = []
        means, home, parent, shares = [], np.full(fine.size, -1), np.empty(0, int), np.empty(0)
        for earlier, block in zip([None, *fine.blocks], fine.blocks, strict=False):
            if earlier and _are_plainly_alike(earlier.stencil, block.stencil):
                own = _with_ends(blocks[-1], block.as_reward, parent)
            elif (found := coarse_block(block.as_reward)) is not None:
                own, parent, is_open = found
                own = own.sharing(blocks[-1]) if blocks else own
                shares = is_open / np.maximum(np.bincount(parent, is_open), 1)[parent]
            else:
                return None
            entries = block.weights.sparse
            cells, known = parent[np.diff(entries.indptr) > 0], home[entries.indices]
            home[entries.indices] = np.where(known < 0, cells, known)
            if own.target in (None, own.ground) or (home[entries.indices] != cells).any():
                return None
            blocks.append(own)
            means.append(shares)
        is_weight = home >= 0
        if any(is_weight[term.rows.sparse.indices].any() for term in fine.terms):
            return None

        home[~is_weight] = parent.size + np.flatnonzero(~is_weight)
        homes, column, count = np.unique(home, return_inverse=True, return_counts=True)
        of_cell = np.searchsorted(homes, np.arange(parent[-1] + 1)).astype(np.int32)
        matrix = sp.csr_array((np.ones(fine.size), column, np.arange(fine.size + 1)))
        spread = AffineMap(matrix, np.where(is_weight, polytope.lower, 0.0))
        ends = polytope.lower, np.where(is_weight, polytope.implied_upper, polytope.upper)
        lower, upper = (np.bincount(column, end - spread.offset) / count for end in ends)
        limits = polytope.limits - polytope.budgets @ spread.offset
        budgets = _sorted(polytope.budgets @ matrix)
        if not np.diff(budgets.indptr).all():
            return None
        for k, (block, shares) in enumerate(zip(fine.blocks, means, strict=True)):
            offset = np.bincount(parent, shares * block.weights(spread.offset))
            factor = np.bincount(parent, shares * (block.weights.sparse @ is_weight))
            reads = factor != 0
            rows = factor[reads], of_cell[reads], np.r_[0, np.cumsum(reads)].astype(np.int32)
            weights = AffineMap(sp.csr_array(rows, (reads.size, count.size)), offset)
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

    def guide(self, member: int, potential: Floats, flow: Floats) -> Guide:
        block = self.instance.blocks[member]
        share = PackedFlow.of(flow, block.stencil.num_groups / self.parent.size)
        return Guide(block, self.parent, potential, share)


def _are_plainly_alike(one: Stencil, other: Stencil) -> bool:
    """Tell whether they are of the same grid, and each node is one of its cells."""
    if (lattice := one.lattice) is None or lattice is not other.lattice:
        return False
    return bool(
        one.num_nodes == other.num_nodes == lattice.nodes.size == lattice.nodes.flat[-1] + 1
    )


def _with_ends(coarse: PotentialBlock, fine: PotentialBlock, parent: Ints) -> PotentialBlock:
    """Move a coarse block's ends to the parents of a fine one's."""
    ground, target = (int(parent[node]) for node in (fine.ground, fine.target))
    moved = replace(fine, ground=ground, target=target, supply_nodes=np.array([target]))
    return replace(moved, stencil=coarse.stencil)


def _sorted(matrix: Sparse) -> Sparse:
    matrix = sp.csr_array(matrix)
    matrix.sort_indices()
    return matrix

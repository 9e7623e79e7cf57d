"""The same design problem on a grid of larger cells, roughly: ADMM only starts from it.

A coarse cell has one weight, between the means of their bounds, and pays what they all would.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.geodesic.model import reduction
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope

_SIDE = 2  # fine cells along each axis of a coarse cell


@dataclass(frozen=True)
class CoarseGrid:
    """Each cell of ``instance`` covers several fine cells. ``parent`` gives each fine cell's."""

    instance: GeodesicInstance
    parent: Ints
    count: Floats

    @classmethod
    def of(cls, block: PotentialBlock, space: WeightSpace) -> "CoarseGrid | None":
        """Return None unless this is a grid under bounds, budgets and prices alone."""
        lattice, stencil = block.stencil.lattice, block.stencil
        if lattice is None or lattice.scheme is None or space.instance.terms:
            return None
        shape = tuple(math.ceil(side / _SIDE) for side in lattice.shape)
        parent = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        for axis, side in enumerate(lattice.shape):
            parent = parent.take(np.arange(side) // _SIDE, axis)
        parent = parent.ravel()
        is_open = _is_open(stencil, lattice.shape)
        count = np.bincount(parent, is_open)
        spacing = [_SIDE / scale for scale in stencil.scale[:: 1 + stencil.paired]]
        scheme, mask = lattice.scheme, (count == 0).reshape(shape)
        if mask.all():
            return None
        grid = Grid(shape, scheme=scheme, spacing=spacing, mask=mask if mask.any() else None)
        if (coarse := _coarsened(block, grid, parent, is_open)) is None:
            return None
        count = np.maximum(count, 1)
        ends = np.arange(parent.size + 1, dtype=np.int32)
        spread = sp.csr_array(
            (is_open.astype(float), parent.copy(), ends), (parent.size, count.size)
        )
        spread.eliminate_zeros()  # a closed cell's bound may be infinite
        fine, total = space.polytope, spread.T
        lower, upper = total @ fine.lower / count, total @ fine.upper / count
        budgets = sp.csr_array(fine.budgets @ spread)
        budgets.sort_indices()
        if not np.diff(budgets.indptr).all():
            return None
        polytope = Polytope(lower, upper, budgets, fine.room + budgets @ lower, fine.equal)
        cost = None if space.cost is None else total @ space.cost
        return cls(GeodesicInstance(polytope, cost, blocks=[coarse]), parent, count)

    def shared(self, flow: Floats) -> Floats:
        """Return the part of each coarse cell's flow that one of its cells carries."""
        return flow / np.repeat(self.count, flow.size // self.count.size)

    def refined_weights(self, weights: Floats, fine: Polytope) -> Floats:
        """Raise each fine weight as far above its lower bound as its coarse cell's, if it may."""
        rise = (weights - self.instance.polytope.lower)[self.parent]
        return np.minimum(fine.lower + rise, fine.upper)


def _is_open(stencil: Stencil, shape: tuple[int, ...]) -> Bools:
    """Tell which cells an arc touches. On a forward grid, it may be that of the cell before."""
    own = stencil.present.reshape(-1, len(stencil.scale)).T
    is_open: Bools = reduce(np.logical_or, own).copy()
    if not stencil.paired:
        for axis, present in enumerate(own):
            stride = math.prod(shape[axis + 1 :])
            is_open[stride:] |= present[:-stride]
    return is_open


def _coarsened(
    block: PotentialBlock, grid: Grid, parent: Ints, is_open: Bools
) -> PotentialBlock | None:
    """Return the block on the coarse cells, or None if they no longer tell its ends apart."""
    assert block.stencil.lattice is not None
    nodes = block.stencil.lattice.nodes.ravel()
    home = np.zeros(block.stencil.num_nodes, parent.dtype)
    home[nodes] = parent
    label = np.arange(grid.size, dtype=np.uint32)
    if home.size < nodes.size:  # a node of several cells ties their coarse cells together
        nodes, parent = nodes[is_open], parent[is_open]
        home[nodes] = parent
        apart = home[nodes] != parent
        ties = np.ones(apart.sum()), (parent[apart], home[nodes[apart]])
        part = connected_components(sp.coo_array(ties, (grid.size,) * 2), directed=False)[1]
        label = label[np.unique(part, return_index=True)[1][part]]
    supply = np.bincount(label[home[block.supply_nodes]], block.supply, grid.size)
    coarse = replace(
        block,
        stencil=grid._stencil(),
        weights=AffineMap(None, np.zeros(grid.size)),
        ground=int(label[home[block.ground]]),
        supply_nodes=np.flatnonzero(supply),
        supply=supply[supply != 0],
        target=None,
    )
    reduced = reduction.reduce(coarse, label, connected=grid.mask is None).block
    return reduced if reduced is not None and reduced.supply.size else None

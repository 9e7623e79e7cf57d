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
from cvxgraph.domains.triangles import Triangles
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
        if space.instance.terms or (found := coarse_block(block)) is None:
            return None
        coarse, parent, is_open = found
        count = np.maximum(np.bincount(parent, is_open), 1)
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


def coarse_block(block: PotentialBlock) -> tuple[PotentialBlock, Ints, Bools] | None:
    """Return a grid's block on larger cells, each fine cell's parent, and which cells are open."""
    lattice, stencil = block.stencil.lattice, block.stencil
    if lattice is None or (lattice.scheme is None and not isinstance(stencil, Triangles)):
        return None
    shape = tuple(math.ceil(side / _SIDE) for side in lattice.shape)
    parent = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    for axis, side in enumerate(lattice.shape):
        parent = parent.take(np.arange(side) // _SIDE, axis)
    parent = parent.ravel()
    is_open = _is_open(stencil, lattice.shape)
    if (mask := (np.bincount(parent, is_open) == 0).reshape(shape)).all():
        return None
    arcs = _coarse_stencil(stencil, mask, parent, is_open)
    coarse = _coarsened(block, arcs, parent, is_open, connected=not mask.any())
    return None if coarse is None else (coarse, parent, is_open)


def _is_open(stencil: Stencil, shape: tuple[int, ...]) -> Bools:
    """Tell which cells an arc touches. On a forward grid, it may be that of the cell before."""
    own = stencil.present.reshape(-1, len(stencil.scale)).T
    is_open: Bools = reduce(np.logical_or, own).copy()
    if not stencil.enters_cells:
        for axis, present in enumerate(own):
            stride = math.prod(shape[axis + 1 :])
            is_open[stride:] |= present[:-stride]
    return is_open


def _coarse_stencil(fine: Stencil, mask: Bools, parent: Ints, is_open: Bools) -> Stencil:
    if isinstance(fine, Triangles):
        return fine.coarsened(~mask, _SIDE, parent, is_open)
    assert fine.lattice is not None and fine.lattice.scheme is not None
    scheme, closed = fine.lattice.scheme, mask if mask.any() else None
    spacing = [_SIDE / scale for scale in fine.scale[:: 1 + fine.paired]]
    return Grid(mask.shape, scheme=scheme, spacing=spacing, mask=closed)._stencil()


def _coarsened(
    block: PotentialBlock, stencil: Stencil, parent: Ints, is_open: Bools, *, connected: bool
) -> PotentialBlock | None:
    """Return the block on the coarse cells, or None if they no longer tell its ends apart."""
    assert block.stencil.lattice is not None
    nodes = block.stencil.lattice.nodes.ravel()
    size = stencil.num_nodes
    home = np.full(block.stencil.num_nodes, size - 1, parent.dtype)  # a node of no cell comes last
    home[nodes] = parent
    label = np.arange(size, dtype=np.uint32)
    # A node of several cells ties their coarse cells together.
    if home.size - (size - stencil.num_groups) < nodes.size:
        nodes, parent = nodes[is_open], parent[is_open]
        home[nodes] = parent
        apart = home[nodes] != parent
        ties = np.ones(apart.sum()), (parent[apart], home[nodes[apart]])
        part = connected_components(sp.coo_array(ties, (size, size)), directed=False)[1]
        label = label[np.unique(part, return_index=True)[1][part]]
    supply = np.bincount(label[home[block.supply_nodes]], block.supply, size)
    coarse = replace(
        block,
        stencil=stencil,
        weights=AffineMap(None, np.zeros(stencil.num_groups)),
        ground=int(label[home[block.ground]]),
        supply_nodes=np.flatnonzero(supply),
        supply=supply[supply != 0],
        target=None,
    )
    reduced = reduction.reduce(coarse, label, connected=connected).block
    return reduced if reduced is not None and reduced.supply.size else None

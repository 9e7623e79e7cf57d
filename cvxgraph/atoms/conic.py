"""Pieces of the conic forms. cvxpy canonicalises them no further, so all is affine or a cone."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.domains.stencil import Stencil
from cvxgraph.domains.triangles import Triangles


def flat(expr: cp.Expression) -> cp.Expression:
    """Return the entries in C order, which is that of nodes and groups."""
    return cp.reshape(expr, (expr.size,), order="C")


def picker(entries: Ints, size: int) -> Sparse:
    """Return the matrix that picks these entries of a vector."""
    return sp.eye_array(size, format="csr")[entries]


def needs_soc(stencil_width: int, p: float) -> bool:
    return p == 2 and stencil_width > 1


def norms_at_most(
    stencil: Stencil, slopes: cp.Expression, bound: cp.Expression, p: float
) -> list[cp.Constraint]:
    """Say that the p-norm of each group's ``slopes`` is at most its ``bound``."""
    if isinstance(stencil, Triangles):
        return _within_ellipses(stencil, slopes, bound)
    group = stencil.spread(np.arange(stencil.num_groups))
    if p == np.inf or stencil.widest == 1:
        return _sizes_at_most(stencil, slopes, bound, group)

    sizes, constraints = slopes, []
    if stencil.one_sided or p == 1:
        axis = np.arange(stencil.num_arcs) >> stencil.paired
        group = group[:: 1 + stencil.paired]
        sizes = cp.Variable(group.size)
        constraints = _sizes_at_most(stencil, slopes, sizes, axis, signed=p == 2)
    if p == 1:
        return [*constraints, picker(group, stencil.num_groups).T @ sizes <= bound]

    counts = np.bincount(group)
    for count in np.unique(counts):
        groups = np.flatnonzero(counts == count)
        members = picker(np.flatnonzero(counts[group] == count), group.size) @ sizes
        table = cp.reshape(members, (count, groups.size), order="F")
        constraints.append(cp.SOC(picker(groups, counts.size) @ bound, table, axis=0))
    return constraints


def _within_ellipses(
    stencil: Triangles, slopes: cp.Expression, bound: cp.Expression
) -> list[cp.Constraint]:
    arcs, by_weight, by_vector, radius = stencil.cones()
    room, constraints = by_weight @ bound, [bound >= 0]
    if count := radius.shape[0]:
        room += by_vector @ (vectors := cp.Variable(2 * count))
        table = cp.reshape(vectors, (2, count), order="F")
        constraints.append(cp.SOC(radius @ bound, table, axis=0))
    if arcs.size:
        constraints.append(picker(arcs, stencil.num_arcs) @ slopes <= room)
    return constraints


def _sizes_at_most(
    stencil: Stencil, slopes: cp.Expression, bound: cp.Expression, owner: Ints, signed: bool = False
) -> list[cp.Constraint]:
    """With ``signed``, the caller takes the bound's absolute value, so it may be negative."""
    limit = picker(owner, bound.size) @ bound
    if not stencil.one_sided:
        return [slopes <= limit, -slopes <= limit]
    return [slopes <= limit] if signed else [slopes <= limit, bound >= 0]


def congestion(
    stencil: Stencil, slopes: cp.Expression, weights: cp.Expression, norm: float, q: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Bound the sum of (q - 1) / q^p * |slopes|^p / w^(p - 1), where 1/p + 1/q = 1."""
    size, ratio = cp.Variable(stencil.num_groups), cp.Variable(stencil.num_groups)
    # With size = |slopes| / q, each term is (q - 1) * size^p / w^(p - 1).
    constraints = norms_at_most(stencil, slopes / q, size, norm)
    if q == 2:
        constraints.append(cp.SOC(ratio + weights, cp.vstack([ratio - weights, 2 * size]), axis=0))
    else:
        constraints.append(cp.PowCone3D(ratio, weights, size, np.full(size.shape, 1 - 1 / q)))
    return (q - 1) * cp.sum(ratio), constraints


def bordering(shape: tuple[int, ...]) -> tuple[Sparse, Sparse, Floats]:
    """Return the maps from slopes and from a metric to [[W, g], [g', 1]], and its corners."""
    side = shape[-1]
    entry = np.arange(np.prod(shape[:-2]) * (side + 1) ** 2).reshape(-1, side + 1, side + 1)
    above, beside, block, corner = (
        picker(part.ravel(), entry.size).T.tocsr()
        for part in (entry[:, :-1, -1], entry[:, -1, :-1], entry[:, :-1, :-1], entry[:, -1, -1])
    )
    return above + beside, block, corner.sum(axis=1)

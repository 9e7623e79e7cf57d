"""The magnitude of each column, in the data's own units.

Some are plain from the bounds. The others, cvxpy's helpers above all, are fitted: in logarithms,
by least squares, so that the terms of each row are of one size, and the rows of each cone are
sizes that a point of that cone can have. The fit follows any change of units exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from cvxgraph._typing import Floats, Sparse
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.terms import Cones
from cvxgraph.linalg.affine import AffineMap

_Instance = TypeVar("_Instance", bound=Instance)

_PRIOR = 0.01  # the weight of the belief that an unknown column is like the known ones


def balanced(
    instance: _Instance, sizes: Callable[[], Floats]
) -> tuple[_Instance, Callable[[Outcome], Outcome]]:
    """Return the instance with the rows of each cone at one size, and the way back for its duals.

    cvxpy writes x^2 <= t as the cone (t + 1, t - 1, 2 x), which suits only an x near 1. Each cone
    is mapped onto itself here, so nothing changes but the conditioning.
    """
    if not (conic := [k for k, term in enumerate(instance.terms) if isinstance(term, Cones)]):
        return instance, lambda outcome: outcome
    terms, maps, columns = list(instance.terms), {}, sizes()
    for index in conic:
        term = terms[index]
        assert isinstance(term, Cones)
        rotation = term.cones.rotation
        matrix, offset = rotation @ term.rows.sparse, rotation @ term.rows.offset
        factors = _automorphism(term, abs(matrix) @ columns + np.abs(offset))
        # Twice the rotation doubles the two rows that it mixes.
        back = rotation @ sp.diags_array(factors / np.diff(rotation.indptr))
        terms[index] = replace(term, rows=AffineMap(sp.csr_array(back @ matrix), back @ offset))
        maps[index] = back, rotation

    def restore(outcome: Outcome) -> Outcome:
        if outcome.dual is None:
            return outcome
        duals = list(outcome.dual.term_duals)
        for index, (back, rotation) in maps.items():
            duals[index] = duals[index] @ back @ rotation
        return replace(outcome, dual=replace(outcome.dual, term_duals=duals))

    return replace(instance, terms=terms), restore


def _automorphism(term: Cones, sizes: Floats) -> Floats:
    """Return a factor for each rotated row. They are powers of 4, which new data seldom changes."""
    relations, blocks = term.cones.homogeneity, term.blocks
    is_free = (relations.minimum(0).sum(axis=0) == 0) & (sizes > 0)
    logs = -np.log2(np.where(is_free, sizes, 1)) / 2
    logs -= (np.bincount(blocks, logs) / np.maximum(np.bincount(blocks, is_free), 1))[blocks]
    logs = np.trunc(logs) * is_free
    return 4.0 ** (logs - relations.minimum(0).T @ (relations @ logs))


def magnitudes(instance: Instance, x: Floats, weights: Sequence[AffineMap] = ()) -> Floats:
    """``x`` is a plausible point, with 0 wherever nothing is known. ``weights`` are the atoms'."""
    polytope = instance.polytope
    known = np.maximum(np.abs(x), np.abs(np.where(np.isfinite(polytope.lower), polytope.lower, 0)))
    known = polytope.levelled(np.where(np.isfinite(known), known, 0))
    if known.all():
        return known
    plain = [AffineMap(polytope.budgets, polytope.limits), *weights]
    if instance.cost is not None:
        plain.append(AffineMap(sp.csr_array(instance.cost[None]), np.zeros(1)))
    tables = [_table(rows) for rows in plain]
    relations = [sp.csr_array((0, sum(rows.size for rows in plain)))]
    for term in instance.terms:
        table = _table(term.rows)
        cones = term.cones if isinstance(term, Cones) else None
        tables.append(table if cones is None else cones.rotation @ table)
        relations.append(sp.csr_array((0, term.rows.size)) if cones is None else cones.homogeneity)
    entries = sp.csr_array(sp.vstack(tables))
    entries.eliminate_zeros()
    count, entries = np.diff(entries.indptr), entries.tocoo()

    logs = np.log(np.r_[np.where(known > 0, known, 1), 1])
    unknown = np.flatnonzero(known == 0)
    logs[unknown] = np.median(logs[:-1][known > 0]) if known.any() else 0.0
    # A term is one of many in its row, while the constant stands alone.
    wanted = np.log(np.abs(entries.data) * np.where(entries.col < x.size, count[entries.row], 1))
    columns, rows = (sp.eye_array(n, format="csr") for n in (logs.size, count.size))
    system = sp.block_array(
        [
            [-columns[entries.col][:, unknown], rows[entries.row]],
            [None, sp.block_diag(relations)],
            [_PRIOR * sp.eye_array(unknown.size), None],
        ],
        format="csr",
    )
    target = np.r_[wanted + logs[entries.col], np.zeros(system.shape[0] - wanted.size)]
    scale = np.maximum(system.power(2).sum(axis=0), _PRIOR**2) ** -0.5
    fit = (
        scale * lsqr(system @ sp.diags_array(scale), target, atol=1e-5, btol=1e-5, iter_lim=300)[0]
    )
    logs[unknown] += fit[: unknown.size]
    return np.exp(logs[:-1])


def _table(rows: AffineMap) -> Sparse:
    return sp.hstack([rows.sparse, sp.csr_array(rows.offset[:, None])], format="csr")

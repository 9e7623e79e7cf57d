"""What is left of a design once some columns are fixed, which would slow a continuous solve."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.spectral.integer.choices import inequalities
from cvxgraph.backends.spectral.integer.mixed import MixedDesign
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.projections.polytope import Polytope


def box_at(mixed: MixedDesign, x: Floats) -> tuple[Floats, Floats]:
    """Return the bounds at a choice. A row such as ``w <= M x`` has become one of them."""
    is_open = mixed.continuous | mixed.epigraphs | mixed.helpers
    lower, upper = (np.where(is_open, end, x) for end in (mixed.lower, mixed.upper))
    rows, limits = inequalities(mixed.instance.rest)
    room, entries = limits - rows @ np.where(is_open, 0, x), rows.tocoo()
    is_single = ((rows != 0) @ (1 * is_open) == 1)[entries.row] & mixed.continuous[entries.col]
    above, below = is_single & (entries.data > 0), is_single & (entries.data < 0)
    # Where bounds would cross, the row stays, and the solver judges it.
    np.minimum.at(upper, entries.col[above], room[entries.row[above]] / entries.data[above])
    upper = np.maximum(upper, lower)
    np.maximum.at(lower, entries.col[below], room[entries.row[below]] / entries.data[below])
    return np.minimum(lower, upper), upper


def without_fixed(
    mixed: MixedDesign, lower: Floats, upper: Floats
) -> tuple[SpectralInstance, Bools]:
    """Return the design within this box, over the columns that are kept, and those columns.

    Linear rows that the box implies leave too. The other terms keep their order.
    """
    instance, rest, kept = mixed.instance, mixed.instance.rest, (lower < upper) | mixed.epigraphs
    if type(rest.polytope) is not Polytope or not kept.any():
        return mixed.within(lower, upper), np.ones(kept.size, bool)
    fixed = np.where(kept, 0, lower)

    def restricted(rows: AffineMap) -> AffineMap:
        return AffineMap(sp.csr_array(rows.sparse[:, kept]), rows(fixed))

    def needed(rows: AffineMap, equal: Bools) -> tuple[AffineMap, Bools]:
        least, most = rows.range(lower, upper)
        noise = ROUNDING * (np.abs(rows.offset) + rows.magnitude(fixed))
        binds, rows = (most > noise) | (equal & (least < -noise)), restricted(rows)
        return AffineMap(rows.sparse[binds], rows.offset[binds]), equal[binds]

    def spread(values: Floats, others: Floats) -> Floats:
        full = others.copy()
        full[kept] = values
        return full

    box, compiled = rest.polytope, rest.compiled
    budgets, equal = needed(AffineMap(box.budgets, -box.limits), box.equal)
    box = Polytope(lower[kept], upper[kept], budgets.sparse, -budgets.offset, equal)
    terms = [
        LinearRows(*needed(rest_term.rows, rest_term.equal))
        if isinstance(rest_term, LinearRows)
        else replace(rest_term, rows=restricted(rest_term.rows))
        for rest_term in rest.terms
    ]

    def costs(cost: Floats | None, constant: float) -> tuple[Floats | None, float]:
        if cost is None:
            return None, constant
        return cost[kept] if cost[kept].any() else None, constant - float(cost @ fixed)

    if (own := compiled) is not None:
        cost, constant = costs(own.cost, own.constant)
        compiled = own._replace(
            assess=lambda x: own.assess(spread(x, fixed)),
            recession=lambda x, step: own.recession(spread(x, fixed), spread(step, 0 * fixed)),
            cost=cost,
            constant=constant,
        )
    spectral_terms = [
        replace(
            term,
            weights=restricted(term.weights),
            epigraph=None if term.epigraph is None else int(kept[: term.epigraph].sum()),
        )
        for term in instance.spectral_terms
    ]
    terms = [rest_term for rest_term in terms if rest_term.rows.size]
    return SpectralInstance(
        spectral_terms, Instance(box, *costs(rest.cost, rest.constant), terms, compiled)
    ), kept

"""A back end's multipliers, restated for the user's constraints."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends import terms
from cvxgraph.backends.shared.outcome import Dual
from cvxgraph.routing.budgets import Block
from cvxgraph.routing.model import Model
from cvxgraph.routing.parts import Part

Share = tuple[Part, Ints | slice, Any]  # some entries of a constraint, and what they get


def constraint_duals(
    model: Model, dual: Dual, earned: Floats, of_atoms: list[Share]
) -> dict[int, Any]:
    """Return the dual value of each constraint, by its id.

    The rows' duals come from the back end. What they leave of each column's gain belongs to the
    bounds and ties. ``earned`` is the atoms' part of that gain.
    """
    program = model.program
    gain = earned - program.cost.toarray().ravel()
    shares = list(of_atoms)
    of_terms = iter(dual.term_duals)
    rows = [*_by_block(model.budgets, dual.prices)]
    rows += _by_block(model.linear, next(of_terms)) if model.linear else []
    for block, values in rows:
        gain -= block.rows.affine.adjoint(values)
        shares.append((block.rows.part, block.rows.origin, values))
    for penalty in program.penalties:
        gain -= penalty.term.rows.adjoint(values := next(of_terms))
        if isinstance(penalty.term, terms.NormBall):
            price = penalty.dual_factor * penalty.term.norms(values).max()
            shares.append((penalty.part, slice(None), price))
    compiled = {}
    if (leftovers := model.leftovers) is not None:
        values = next(of_terms)
        gain -= (leftovers.cost + leftovers.term.rows.adjoint(values))[: gain.size]
        compiled = leftovers.duals(values)
    if program.spectra is not None:
        shares += program.spectra.duals(gain)
    return _collected(model, shares + model.ties.duals(gain)) | compiled


def _by_block(blocks: list[Block], values: Floats) -> Iterator[tuple[Block, Floats]]:
    ends = np.cumsum([block.affine.size for block in blocks], dtype=int)
    return zip(blocks, np.split(values, ends), strict=False)


def _collected(model: Model, shares: list[Share]) -> dict[int, Any]:
    compiled = {id(part) for part in model.program.leftovers}
    parts = [part for part in model.parts if part.number is not None and id(part) not in compiled]
    totals = {id(part): np.zeros(part.item.dual_variables[0].size) for part in parts}
    for part, where, values in shares:
        if (total := totals.get(id(part))) is None:
            continue
        if isinstance(where, slice):
            total[where] += values
        else:
            total += np.bincount(where, values, total.size)

    by_id: dict[int, Any] = {}
    for part in parts:  # a constraint that is listed twice has one id
        value = totals[id(part)].reshape(part.item.dual_variables[0].shape)
        by_id[part.original.id] = by_id.get(part.original.id, 0.0) + value
    return by_id

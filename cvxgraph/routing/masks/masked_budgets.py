"""Saying so when masked cells use up a budget that was written over all cells."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools
from cvxgraph.adapter import internals
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.model import Model
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.problem import Rows

Weights = list[tuple[AffineMap, Bools | None]]  # of each atom, with where they have no effect


def with_note(outcome: Outcome, model: Model, weights: Weights) -> Outcome:
    """Add to the message if masked cells must take a share of a budget."""
    masks = [mask for _, mask in weights if mask is not None]
    if not masks:
        return outcome
    least = np.where(_masked_columns(model, weights), np.maximum(model.problem.lower, 0), 0)
    for rows in model.problem.rows:
        if (rows.affine.sparse @ least > 0).any() or _sums_masked_data(rows, masks):
            what = "masked cells" if masks[0].ndim > 1 else "closed edges"
            note = (
                f"{what} use up part of the budget in {str(rows.part).rstrip(',')}. To leave them "
                "out, give them the lower bound 0, or sum over the others only"
            )
            return replace(outcome, message=f"{outcome.message}; {note}")
    return outcome


def _masked_columns(model: Model, weights: Weights) -> Bools:
    """Mark the columns that feed the weights of masked cells, and of no others."""
    masked, is_open = np.zeros((2, model.columns.size), dtype=bool)
    for own, unused in weights:
        matrix = own.sparse
        hidden = np.zeros(matrix.nnz, dtype=bool)
        if unused is not None:  # a metric has several rows for each cell
            by_row = np.repeat(unused.ravel(), matrix.shape[0] // unused.size)
            hidden = np.repeat(by_row, np.diff(matrix.indptr))
        masked[matrix.indices[hidden]] = is_open[matrix.indices[~hidden]] = True
    return masked & ~is_open


def _sums_masked_data(rows: Rows, masks: list[Bools]) -> bool:
    """Tell whether the constraint has a sum such as ``sum(cost + x)``, with costs under a mask."""
    return any(
        forms.read(node.args[0]).offset[mask.ravel()].sum() > 0
        for node in internals.subexpressions(rows.part.item)
        if isinstance(node, internals.Sum) and not isinstance(node.args[0], cp.Variable)
        for mask in masks
        if node.args[0].shape == mask.shape and not node.is_constant()
    )

"""``method="gdmp_integer"``: a geodesic model with whole numbers among its variables."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph.backends.geodesic.integer import solver
from cvxgraph.backends.geodesic.integer.rows import Box, Rows
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import SearchOptions
from cvxgraph.backends.shared.outcome import Outcome
from cvxgraph.routing import fallback
from cvxgraph.routing.contract import Answer, Call
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.geodesic import methods
from cvxgraph.routing.geodesic.model import FieldModel
from cvxgraph.routing.parse.columns import check_continuous
from cvxgraph.routing.parse.whole import KINDS

_HIGHS_GAP = 1e-4


def read(problem: cp.Problem, method: str) -> FieldModel:
    check_continuous(problem.variables(), method, besides=KINDS)
    model = methods.model_of(problem, method)
    polytope = model.instance.polytope
    box = Rows(model.instance, model.whole).tightened(Box(polytope.lower, polytope.upper))
    if box is not None and (is_open := model.whole & np.isinf(box.upper - box.lower)).any():
        columns = model.substitution.spread(1.0 * is_open)
        variable = next(
            v
            for v in model.columns.variables
            if columns[model.columns.span(v)].any() and v.attributes["integer"]
        )
        raise StructureError(
            f"{method} takes integers with finite bounds, but neither its own bounds nor a linear "
            f"constraint limits {variable.name()}. {TO_CVXPY}"
        )
    return model


def automatic_options(problem: cp.Problem) -> dict[str, Any]:
    """Where a plain solve proves the optimum, ``"cvxgraph"`` does too, and as tightly."""
    return {"exact": True, "tol": _HIGHS_GAP} if fallback.has_solver(problem) else {}


def solve(model: FieldModel, call: Call, previous: Any) -> Answer:
    options = call.options
    assert isinstance(options, SearchOptions)
    start = model.warm_start(None) if options.warm_start else None

    def back_end(monitor: Monitor) -> Outcome:
        return solver.solve(
            model.instance,
            model.whole,
            monitor,
            exact=options.exact,
            seed=options.seed,
            start=start,
        )

    return methods.solve_by(back_end, model, call)

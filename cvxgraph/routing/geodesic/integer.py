"""``method="gdmp_integer"``: a geodesic model with integers among its variables."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph.adapter import internals
from cvxgraph.backends.geodesic.integer import caps, solver
from cvxgraph.backends.geodesic.integer.assignments import linear_rows
from cvxgraph.backends.mip.propagation import Box
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import SearchOptions
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.routing.contract import Answer, Call
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.generic import fallback
from cvxgraph.routing.geodesic import methods
from cvxgraph.routing.geodesic.model import GeodesicModel
from cvxgraph.routing.integers import KINDS
from cvxgraph.routing.parse.columns import check_continuous

_HIGHS_GAP = 1e-4
_LONG = 10  # times its cap: a shorter weight does no harm


def read(problem: cp.Problem, method: str) -> GeodesicModel:
    check_continuous(problem.variables(), method, besides=KINDS)
    model = methods.model_of(problem, method)
    polytope = model.instance.polytope
    box = linear_rows(model.instance, model.integer).tightened(Box(polytope.lower, polytope.upper))
    if box is not None and (is_open := model.integer & np.isinf(box.upper - box.lower)).any():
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


def capped(model: GeodesicModel, problem: cp.Problem, level: float) -> cp.Problem:
    """Cut each long delay down to what can matter. A solver's tolerance would multiply the rest."""
    found = caps.of_weights(model.instance, model.integer, level)
    by_binding = dict(zip(map(id, model.active_bindings), found, strict=True))
    by_atom: dict[int, tuple[Any, float, float]] = {}
    for binding in model.bindings:
        spec = binding.spec
        if spec.commodity is None or spec.commodity.is_empty or spec.domain._unused is not None:
            continue
        cap, longest = by_binding.get(id(binding), (math.inf, 0.0))
        _, other_cap, other_longest = by_atom.get(id(spec.atom), (None, 0.0, 0.0))
        by_atom[id(spec.atom)] = spec.atom, max(cap, other_cap), max(longest, other_longest)
    shorter = {
        key: atom.copy([cp.minimum(atom.args[0], cap), *atom.args[1:]])
        for key, (atom, cap, longest) in by_atom.items()
        if longest > _LONG * cap
    }
    if not shorter:
        return problem
    constraints = [internals.substitute(item, shorter) for item in problem.constraints]
    return cp.Problem(internals.substitute(problem.objective, shorter), constraints)


def solve(model: GeodesicModel, call: Call, previous: Any) -> Answer:
    options = call.options
    assert isinstance(options, SearchOptions)
    start = model.warm_start(None) if options.warm_start else None

    def back_end(monitor: Monitor) -> Outcome:
        return solver.solve(
            model.instance,
            model.integer,
            monitor,
            exact=options.exact,
            seed=options.seed,
            start=start,
            until=lambda: call.is_overtaken(monitor),
        )

    return methods.solve_by(back_end, model, call)

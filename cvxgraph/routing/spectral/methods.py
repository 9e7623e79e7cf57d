"""``method="spectral"``: read, run the back end, answer."""

import math
from itertools import chain
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.atoms.resistance import EffectiveResistance
from cvxgraph.backends.options import SeededOptions
from cvxgraph.backends.report import Status
from cvxgraph.backends.shared.outcome import Dual, Outcome
from cvxgraph.backends.spectral import solver
from cvxgraph.domains.checks import warn
from cvxgraph.routing.contract import Answer, Call, Known, report_of
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.geodesic import no_data
from cvxgraph.routing.parse.columns import check_continuous
from cvxgraph.routing.parse.parts import Part
from cvxgraph.routing.spectral.model import SpectralModel, is_whole

_OTHERWISE = 'Use method="cvxgraph", which picks a method that fits.'


def read(problem: cp.Problem, method: str) -> SpectralModel:
    check_continuous([v for v in problem.variables() if not is_whole(v)], method)
    model = SpectralModel(problem)
    if not model.uses and not model.zeros:
        raise StructureError(
            f"{method} needs the algebraic_connectivity, log_spanning_trees, "
            "total_effective_resistance or effective_resistance of some variable, but the problem "
            f"has none. {_OTHERWISE}"
        )
    if model.booleans and (obstacle := _rounding_obstacle(problem, model)):
        raise StructureError(
            f"with boolean variables, {method} {obstacle}. "
            "Use continuous variables, or a mixed-integer conic solver."
        )
    return model


def _rounding_obstacle(problem: cp.Problem, model: SpectralModel) -> str | None:
    for variable in problem.variables():
        if not is_whole(variable):
            return f"takes no others, but {variable.name()} is continuous"
        box, span = model.problem, model.columns.span(variable)
        if box.lower[span].min() <= -1 + 1e-6 or box.upper[span].max() >= 2 - 1e-6:
            return f"takes integers only if they are 0 or 1, but {variable.name()} has wider bounds"
    if len(model.uses) > 1:
        return f"takes one spectral quantity, but {Part(model.uses[1].atom)} is a second"
    conic = model.problem.conic
    for part in [*(each.part for each in model.problem.terms), *(conic.parts if conic else ())]:
        return f"takes linear constraints and costs, but {part} is not one"
    (quantity,), rest = model.design.quantities, model.design.rest
    if len(model.columns.variables) > len(model.booleans) + (quantity.link is not None):
        return f"takes affine weights, but those of {Part(model.uses[0].atom)} are not"
    if quantity.link is not None:
        rows = [term.rows.sparse[:, [quantity.link]].nnz for term in rest.terms]
        if any(rows) or (rest.cost is not None and rest.cost[quantity.link]):
            title = model.uses[0].atom.title
            return f"takes {title} in the objective or under a constant bound, but not both"
    return None


def solve(model: SpectralModel, call: Call, previous: Any) -> Answer:
    assert isinstance(call.options, SeededOptions)
    monitor = call.start()
    monitor.gap_unit = model.design.gap_unit
    if (reason := model.infeasibility()) is not None:
        outcome = Outcome.infeasible(reason)
    else:
        previous = _warm_start(model, previous) if call.options.warm_start else None
        seed = call.options.seed if model.booleans else None
        outcome = solver.solve(model.design, monitor, previous, seed)
    point, dual, duals = outcome.point, outcome.dual, None
    if model.booleans and outcome.status is Status.USER_LIMIT and point is None:
        raise cp.SolverError(f"{call.method} has no answer: {outcome.message}.")
    if solver.UNCONNECTABLE in outcome.message:
        warn(outcome.message)
    objective = no_data.clean_objective(call.problem)
    if point is None:
        report = report_of(outcome, monitor, has_duals=False)
        return Answer(outcome.status, report, objective=objective)

    if dual is not None and math.isfinite(dual.bound) and not model.booleans:
        duals = model.duals(dual, _gain(model, dual))
    primal = model.columns.values(written := model.column_values(point.x))
    report = report_of(outcome, monitor, has_duals=duals is not None, **_circuits(model, written))
    utilities = zip(model.uses, point.potentials, strict=True)
    known = [
        Known(use.atom, use.atom.function.sign * float(utility[-1])) for use, utility in utilities
    ]
    state = outcome.state, written
    return Answer(outcome.status, report, primal, duals, known, objective=objective, state=state)


def _circuits(model: SpectralModel, columns: Floats) -> dict[str, Any]:
    """Return the voltages and currents of each effective resistance, as a report holds them."""
    solved = [
        atom.spec.solved(np.maximum(argument(columns), 0))
        for atom, argument in model.arguments
        if isinstance(atom, EffectiveResistance)
    ]
    if not solved:
        return {}
    _, voltages, currents = solved[0] if len(solved) == 1 else zip(*solved, strict=True)
    return {"potential": voltages, "flow": currents}


def _warm_start(model: SpectralModel, previous: Any) -> Any:
    """Return the last solve's state, unless the user has given the variables other values."""
    values, (state, written) = model.columns.present_values(), previous or (None, np.empty(0))
    if model.booleans:
        return state
    if state is not None and values.shape == written.shape:
        is_kept = np.isnan(values) | np.isclose(values, written, rtol=1e-9, atol=0)
        if is_kept.all():
            return state
    return model.substitution.compress(values)


def _gain(model: SpectralModel, dual: Dual) -> Any:
    """Return what the atoms add to each column's gain."""
    gain = np.zeros(model.columns.size)
    for own, slope in zip(model.weights, dual.gains.weights, strict=True):
        gain += own.adjoint(slope)
    for use, price in zip(model.uses, chain(*dual.gains.links), strict=True):
        if use.epigraph is not None:
            gain[model.columns.span(use.epigraph)] -= use.atom.function.sign * price
    return gain

"""``method="spectral"``: recognise, run the back end, write back."""

import math
import warnings
from contextlib import ExitStack
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import SeededOptions
from cvxgraph.backends.report import Status
from cvxgraph.backends.shared.outcome import Dual, Outcome
from cvxgraph.backends.spectral import solver
from cvxgraph.routing.answer import Call
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parse.columns import check_continuous
from cvxgraph.routing.parse.parts import Part
from cvxgraph.routing.spectral.model import SpectralModel, is_whole

_OTHERWISE = 'Use method="cvxgraph", which picks a method that fits.'
_states: WeakKeyDictionary[cp.Problem, Any] = WeakKeyDictionary()


def recognise(problem: cp.Problem, method: str) -> SpectralModel:
    check_continuous([v for v in problem.variables() if not is_whole(v)], method)
    model = SpectralModel(problem)
    if not model.uses:
        raise StructureError(
            f"{method} needs the algebraic_connectivity, log_spanning_trees or "
            f"total_effective_resistance of some variable, but the problem has none. {_OTHERWISE}"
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
    (network,), rest = model.design.networks, model.design.rest
    if len(model.columns.variables) > len(model.booleans) + (network.link is not None):
        return f"takes affine weights, but those of {Part(model.uses[0].atom)} are not"
    if network.link is not None:
        rows = [term.rows.sparse[:, [network.link]].nnz for term in rest.terms]
        if any(rows) or (rest.cost is not None and rest.cost[network.link]):
            title = model.uses[0].atom.title
            return f"takes {title} in the objective or under a constant bound, but not both"
    return None


def choose(model: SpectralModel) -> tuple[str, str]:
    return "spectral", "it designs a graph for a spectral quantity."


def solve(call: Call, model: SpectralModel) -> None:
    assert isinstance(call.options, SeededOptions)
    previous = _states.pop(call.problem, None)
    with call.monitor() as monitor:
        monitor.gap_unit = model.design.gap_unit
        if (reason := model.infeasibility()) is not None:
            outcome = Outcome.infeasible(reason)
        else:
            seed = call.options.seed if model.booleans else None
            if not call.options.warm_start:
                previous = None
            elif previous is None and not model.booleans:
                previous = model.substitution.compress(model.columns.present_values())
            outcome = solver.solve(model.design, monitor, previous, seed)
        if model.booleans and outcome.status is Status.USER_LIMIT and outcome.point is None:
            raise cp.SolverError(f"{call.method} has no answer: {outcome.message}.")
        if outcome.state is not None:
            _states[call.problem] = outcome.state
        if solver.UNCONNECTABLE in outcome.message:
            warnings.warn(outcome.message, stacklevel=5)
        _write(call, monitor, model, outcome)


def _write(call: Call, monitor: Monitor, model: SpectralModel, outcome: Outcome) -> None:
    point, dual = outcome.point, outcome.dual
    if point is None:
        call.answer(outcome.status, monitor.report(outcome.message, outcome.lower, outcome.upper))
        return
    duals, details = None, {"primal_residual": point.violation}
    if dual is not None and math.isfinite(dual.bound) and not model.booleans:
        duals = model.duals(dual, _gain(model, dual))
        details["dual_residual"] = abs(monitor.gap(point.value, dual.bound))
        if dual.prices.size == 1:
            details["budget_price"] = float(dual.prices[0])
    report = monitor.report(outcome.message, outcome.lower, outcome.upper, **details)
    primal = model.columns.values(model.column_values(point.x))
    with ExitStack() as stack:
        for use, merit in zip(model.uses, point.potentials, strict=True):
            stack.enter_context(
                use.atom.assuming(use.atom.kind.sign * float(merit[-1]), remember=True)
            )
        call.answer(outcome.status, report, primal, duals)


def _gain(model: SpectralModel, dual: Dual) -> Any:
    """Return what the atoms add to each column's gain."""
    gain: Any = sum(
        own.adjoint(slope) for own, slope in zip(model.weights, dual.gains.weights, strict=True)
    )
    for use, price in zip(model.uses, dual.gains.links[0], strict=True):
        if use.epigraph is not None:
            gain[model.columns.span(use.epigraph)] -= use.atom.kind.sign * price
    return gain

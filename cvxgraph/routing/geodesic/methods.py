"""The geodesic solve methods: recognise, run a back end, write back."""

import math
from contextlib import ExitStack
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxgraph.atoms import internals
from cvxgraph.atoms.base import GraphAtom
from cvxgraph.backends.geodesic import admm, distance, min_cost, subgradient
from cvxgraph.backends.geodesic.instance import Field, FieldInstance
from cvxgraph.backends.geodesic.weight_space import WeightSpace
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.report import Status
from cvxgraph.backends.shared.outcome import Outcome, Point
from cvxgraph.domains.memory import require_memory
from cvxgraph.routing.answer import Call
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.geodesic import fit, masked_budgets, no_data, results
from cvxgraph.routing.geodesic.find import find
from cvxgraph.routing.geodesic.model import FieldModel
from cvxgraph.routing.parse.columns import check_continuous

_VALUE_TOL = 1e-3  # how well prob.value must know the distance of the point returned
_BYTES_PER_WEIGHT = 280  # the leanest case: a forward 2-D grid, under bounds and a budget
_BYTES_PER_ROW = 300
_POLISH_ITERS = 300

_states: WeakKeyDictionary[cp.Problem, Any] = WeakKeyDictionary()


def recognise(problem: cp.Problem, method: str) -> FieldModel:
    check_continuous(problem.variables(), method)
    require_memory(needed := _memory_needed(problem), "This solve")
    model = FieldModel(*find(problem))
    rows = sum(term.rows.size for term in model.instance.terms)
    require_memory(needed + _BYTES_PER_ROW * rows, "This solve, with its further constraints,")
    if not model.bindings:
        raise StructureError(
            f"{method} needs a geodesic_distance of some variable, or a gradient_cone or "
            'gradient_cost on a potential, but the problem has none. Use method="cvxgraph", '
            "which picks a method that fits."
        )
    if (obstacle := fit.obstacle(model, method)) is not None:
        raise StructureError(f'{method} {obstacle} Use method="gdmp_admm", which accepts it.')
    return model


def _memory_needed(problem: cp.Problem) -> float:
    """Estimate it from the atoms alone, before anything of their size is allocated."""
    roots = [problem.objective, *problem.constraints]
    nodes = {id(node): node for root in roots for node in internals.subexpressions(root)}
    sizes = [node.args[0].size for node in nodes.values() if isinstance(node, GraphAtom)]
    return _BYTES_PER_WEIGHT * sum(sizes)


def choose(model: FieldModel) -> tuple[str, str]:
    """Return the best method for a model, and the reason."""
    if (obstacle := fit.obstacle(model, "gdmp_flow")) is None:
        return "gdmp_flow", "it is one distance on a graph, under bounds and one budget."
    return "gdmp_admm", f"it is a geodesic problem. gdmp_flow {obstacle}"


def solve(call: Call, model: FieldModel) -> None:
    previous = _states.pop(call.problem, None)
    previous = previous if call.options.warm_start else None
    with call.monitor() as monitor:
        outcome = _settled(model) or _run(call.method, model.instance, monitor, previous)
        if outcome.status is Status.UNBOUNDED and any(b.is_unbounded for b in model.bindings):
            outcome = _if_feasible(call, monitor, outcome)
        if outcome.state is not None:
            _states[call.problem] = outcome.state
        _write(call, monitor, model, masked_budgets.with_note(outcome, model))


def _run(method: str, instance: FieldInstance, monitor: Monitor, previous: Any) -> Outcome:
    if method == "gdmp_admm":
        return admm.solve(instance, monitor, previous)
    space = WeightSpace.of(instance)
    assert space is not None
    if method == "gdmp_flow":
        return min_cost.solve(instance, space, monitor)
    return subgradient.solve(instance, space, monitor, previous)


def _settled(model: FieldModel) -> Outcome | None:
    """Return the outcome if it needs no iteration."""
    if any(b.is_unbounded for b in model.bindings):
        return Outcome.unbounded("no route of limited length leads to a target")
    reason = model.infeasibility()
    return None if reason is None else Outcome.infeasible(reason)


def _if_feasible(call: Call, monitor: Monitor, unbounded: Outcome) -> Outcome:
    """Nothing limits the objective, but that counts only if some point meets the constraints."""
    problem = no_data.without_no_data(call.problem)  # the masks go with the objective
    constraints = problem.constraints + problem.objective.expr.domain
    if not constraints:
        return unbounded
    model = FieldModel(*find(cp.Problem(cp.Minimize(0), constraints)))
    found = _settled(model)
    if found is None and (model.instance.terms or model.instance.fields):
        found = admm.solve(model.instance, monitor.quiet())
    if found is None or found.lower > -math.inf:
        return unbounded
    if found.status is Status.INFEASIBLE:
        return found
    message = f"the problem is either unbounded or infeasible: {found.message}"
    return Outcome(Status.USER_LIMIT, message)


def _write(call: Call, monitor: Monitor, model: FieldModel, outcome: Outcome) -> None:
    point, dual = outcome.point, outcome.dual
    if point is None:
        report = monitor.report(outcome.message, outcome.lower, outcome.upper)
        call.answer(outcome.status, report, model.columns.values(np.zeros(model.columns.size)))
        return

    potentials = results.potentials(model, point)
    shown = [
        p.reshape(s.spec.domain._node_shape)
        for p, s in zip(potentials, model.bindings, strict=True)
    ]
    details: dict[str, Any] = {"primal_residual": point.violation, "potential": _one_or_all(shown)}
    duals = None
    if dual is not None and math.isfinite(dual.bound):
        duals = results.duals(model, dual)
        details["flow"] = _one_or_all(results.edge_flows(model, dual))
        details["dual_residual"] = abs(monitor.gap(point.value, dual.bound))
        details["budget_price"] = float(dual.prices[0]) if dual.prices.size == 1 else None
    report = monitor.report(outcome.message, outcome.lower, outcome.upper, **details)
    primal = model.columns.values(results.columns(model, point, potentials))

    fields = zip(model.active_bindings, model.instance.fields, point.potentials, strict=True)
    with ExitStack() as stack:
        for binding, field, potential in fields:
            atom = binding.spec.atom
            if (
                atom is None
                or binding.unlimited.size
                or (model.instance.terms and distance.is_exact(field))
            ):
                continue
            value = distance.proven_by(field, field.weights_at(point.x), potential)
            if not distance.is_exact(field) and not report.gap <= _VALUE_TOL:
                value = max(value, _polished(field, point, monitor))
            alone = (
                len(model.bindings) == 1 and not model.problem.terms and model.instance.cost is None
            )
            stack.enter_context(atom.assuming(value, remember=alone and report.gap <= _VALUE_TOL))
        call.answer(outcome.status, report, primal, duals)
        no_data.restate_value(call.problem)


def _polished(field: Field, point: Point, monitor: Monitor) -> float:
    """An early iterate's potential understates its distance, so measure that, time allowing."""
    if monitor.is_hurried:
        return 0.0
    return distance.by_admm(field, field.weights_at(point.x), _VALUE_TOL / 2, _POLISH_ITERS)[0]


def _one_or_all(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else tuple(items)

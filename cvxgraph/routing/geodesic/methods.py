"""The geodesic solve methods: read, run a back end, answer."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.adapter import internals
from cvxgraph.atoms.base import GraphAtom
from cvxgraph.atoms.gradient import GradientCost
from cvxgraph.backends.geodesic import distance, solve
from cvxgraph.backends.geodesic.engines import resumed
from cvxgraph.backends.geodesic.integer import solver as integer
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Outcome, Point
from cvxgraph.backends.status import Status
from cvxgraph.domains.memory import require_memory
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.routing.contract import Answer, Call, Known, report_of
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.geodesic import corners, fixed, results, scenarios
from cvxgraph.routing.geodesic.find import find
from cvxgraph.routing.geodesic.model import GeodesicModel
from cvxgraph.routing.integers import KINDS
from cvxgraph.routing.masks import masked_budgets, no_data
from cvxgraph.routing.parse.columns import check_continuous
from cvxgraph.routing.together import ranks_of
from cvxgraph.runtime.ranks import Communicator

_VALUE_TOL = 1e-3  # how well prob.value must know the distance of the point returned
_BYTES_PER_WEIGHT = 280  # the leanest case: a forward 2-D grid, under bounds and a budget
_BYTES_PER_SCENARIO = 70  # for each weight of a further atom: a worst case works on few of them
_BYTES_PER_ROW = 150
_POLISH_ITERS = 300
_NAMED = 3  # journeys in a message


class _State(NamedTuple):
    """What a solve leaves for a warm start. ``written`` holds the columns' values."""

    of_engine: Any
    written: Floats
    certificate: resumed.Certificate | None = None


def read(problem: cp.Problem, method: str) -> GeodesicModel:
    for variable in problem.variables():
        for kind in (kind for kind in KINDS if variable.attributes[kind]):
            raise StructureError(
                f"{method} takes continuous variables, but {variable.name()} is declared {kind}. "
                'Use method="gdmp_integer", which chooses integers.'
            )
    check_continuous(problem.variables(), method)
    return model_of(problem, method)


def model_of(problem: cp.Problem, method: str, *, presume: bool = False) -> GeodesicModel:
    require_memory(needed := _memory_needed(problem), "This solve")
    pinned = None if problem.variables() else fixed.pinned(problem, method)
    model = GeodesicModel(
        *find(problem if pinned is None else pinned.problem, no_data.masks_of(problem)),
        presume=presume,
    )
    if pinned is not None:
        pinned.hand_back(model)
    rows = sum(term.rows.size for term in model.instance.terms)
    require_memory(needed + _BYTES_PER_ROW * rows, "This solve, with its further constraints,")
    # Inside another atom or a constraint, a congestion cost is conic rows and no block.
    nodes = () if model.bindings else internals.subexpressions(problem)
    if not model.bindings and not any(isinstance(n, GradientCost) and n.variables() for n in nodes):
        raise StructureError(
            f"{method} needs a geodesic_distance, arrival_time, transport_cost or "
            "total_travel_cost of some variable, or a gradient_cone or gradient_cost on a "
            "potential, but the problem has none. "
            'Use method="cvxgraph", which picks a method that fits.'
        )
    return model


def _memory_needed(problem: cp.Problem) -> float:
    """Estimate it from the atoms alone, before anything of their size is allocated."""
    nodes = internals.subexpressions(problem)
    sizes = [node.entries for node in nodes if isinstance(node, GraphAtom)]
    return _BYTES_PER_WEIGHT * max(sizes, default=0) + _BYTES_PER_SCENARIO * sum(sorted(sizes)[:-1])


def by_admm(model: GeodesicModel, call: Call, previous: Any) -> Answer:
    """Huge weights are first left out. That can only raise a cost, so upper bounds still hold."""
    if (comm := getattr(call.options, "comm", None)) is not None:
        with ranks_of(comm) as ranks:
            if ranks.size > 1:
                return _on_ranks(model, call, previous, ranks)
    if any(binding.seems_dear is not None for binding in model.bindings):
        trial = model_of(call.problem, call.method, presume=True)
        answer = _by_engines(trial, call, previous)
        if answer.status is Status.INFEASIBLE or (
            answer.state and all(binding.confirms(answer.state[1]) for binding in trial.bindings)
        ):
            return answer
    return _by_engines(model, call, previous)


def _on_ranks(model: GeodesicModel, call: Call, previous: Any, ranks: Communicator) -> Answer:
    scenarios.check(model, call, ranks)
    start = model.warm_start(previous and (None, previous[1])) if call.options.warm_start else None
    back_end = partial(solve.solve, model.instance, previous=start, ranks=ranks)
    return solve_by(back_end, model, call, ranks)


def by_flow(model: GeodesicModel, call: Call, previous: Any) -> Answer:
    """Only a user who named it is promised the exact optimum."""
    if call.is_automatic:
        answer = _by_engines(model, call, previous, flow_first=True)
        if set(answer.report.engines) - {solve.MIN_COST_FLOW.name}:
            call.method = "gdmp_admm"
        return answer
    return solve_by(lambda m: solve.solve(model.instance, m, only=solve.MIN_COST_FLOW), model, call)


def by_subgradient(model: GeodesicModel, call: Call, previous: Any) -> Answer:
    return _by_engines(model, call, previous, only=solve.SUBGRADIENT)


def _by_engines(model: GeodesicModel, call: Call, previous: Any, **order: Any) -> Answer:
    start = model.warm_start(previous and previous[:2]) if call.options.warm_start else None

    def back_end(monitor: Monitor) -> Outcome:
        near = None
        if previous and previous.certificate and (x := model.warm_start(None)) is not None:
            tol = call.options.tol
            near = resumed.attempt(model.instance, monitor, x, previous.certificate, tol)
            if isinstance(near, Outcome):
                return replace(near, state=None if isinstance(start, np.ndarray) else start)
        if near is not None and isinstance(start, np.ndarray):
            return solve.solve(model.instance, monitor, near, **order)
        del near  # its memory
        return solve.solve(model.instance, monitor, start, **order)

    return solve_by(back_end, model, call)


def solve_by(
    back_end: Callable[[Monitor], Outcome],
    model: GeodesicModel,
    call: Call,
    ranks: Communicator | None = None,
) -> Answer:
    monitor, primal = call.start(model.sign), None
    outcome = _settled(model) or back_end(monitor)
    if outcome.status is Status.UNBOUNDED:
        outcome = _cut_off(model) or outcome
    needs_point = model.integer.any() or any(b.is_unbounded for b in model.bindings)
    if outcome.status is Status.UNBOUNDED and needs_point:
        outcome, primal = _if_feasible(call.problem, monitor, outcome)
        if ranks is not None:  # each rank has searched by its own clock
            outcome, primal = ranks.broadcast((outcome, primal))
    if outcome.status is Status.USER_LIMIT and any(map(_spans_too_much, model.instance.blocks)):
        advice = 'Its weights span more than 12 digits. For "forbidden", write np.inf'
        outcome = replace(outcome, message=f"{outcome.message}. {advice}")
    weights = [(binding.weights, binding.spec.domain._unused) for binding in model.bindings]
    outcome = masked_budgets.with_note(outcome, model, weights)
    if outcome.point is None:
        answer = Answer(outcome.status, report_of(outcome, monitor, has_duals=False), primal)
    elif ranks is None:
        answer = _at_point(model, monitor, outcome, outcome.point)
    else:
        answer = _at_shared_point(model, monitor, outcome, outcome.point, ranks)
    return answer._replace(objective=no_data.clean_objective(call.problem))


def _spans_too_much(block: PotentialBlock) -> bool:
    sizes = np.abs(block.weights.offset)
    return bool(ROUNDING * sizes.max(initial=0) > sizes.min(initial=np.inf, where=sizes > 0))


def _settled(model: GeodesicModel) -> Outcome | None:
    """Return the outcome if it needs no iteration."""
    if any(b.is_unbounded for b in model.bindings):
        return _cut_off(model)
    reason = model.infeasibility()
    return None if reason is None else Outcome.infeasible(reason)


def _cut_off(model: GeodesicModel) -> Outcome | None:
    """Return an ``unbounded`` that names the places which no route joins, if there are any."""
    lost = [binding for binding in model.bindings if binding.placed.block is None]
    if not (lost := [binding for binding in lost if binding.is_unbounded] or lost):
        return None
    journeys = "; nor ".join(binding.journey() for binding in lost[:_NAMED])
    more = f"; and so on for {len(lost) - _NAMED} more" * (len(lost) > _NAMED)
    return Outcome.unbounded(f"no route of limited length leads {journeys}{more}")


def _if_feasible(
    problem: cp.Problem, monitor: Monitor, unbounded: Outcome
) -> tuple[Outcome, dict[int, Any] | None]:
    """Nothing limits the objective, but that counts only if some point meets the constraints.

    If that stays unknown, also return the variables' values where the search ended.
    """
    masks, clean = no_data.masks_of(problem), no_data.without_no_data(problem)
    if not (constraints := clean.constraints + clean.objective.expr.domain):
        return unbounded, None
    model = GeodesicModel(*find(cp.Problem(cp.Minimize(0), constraints), masks))
    found = _settled(model)
    if found is None and model.integer.any():
        found = integer.solve(model.instance, model.integer, monitor.quiet())
    if found is None and (model.instance.terms or model.instance.blocks):
        found = solve.solve(model.instance, monitor.quiet())
    if found is None or found.lower > -math.inf:
        return unbounded, None
    if found.status is Status.INFEASIBLE:
        return found, None
    message = f"the problem is either unbounded or infeasible: {found.message}"
    primal = None
    if (point := found.point) is not None:
        primal = {v.id: v.project(np.zeros(v.shape)) for v in problem.variables()}
        last = results.columns(model, point, results.potentials(model, point))
        primal |= model.columns.values(last)
    return Outcome(found.reason, message), primal


def _at_point(model: GeodesicModel, monitor: Monitor, outcome: Outcome, point: Point) -> Answer:
    point = (measured := _realigned(model, monitor, outcome, point)) or point
    potentials = results.potentials(model, point)
    details = {"potential": results.shown_potentials(model, potentials)}
    duals = None
    if (dual := outcome.dual) is not None and math.isfinite(dual.bound):
        duals = results.duals(model, dual)
        details["flow"] = results.shown_flows(model, dual)
    report = report_of(outcome, monitor, has_duals=duals is not None, **details)
    primal = model.columns.values(written := results.columns(model, point, potentials))
    # An assignment has been evaluated to tol, however far off the bound is.
    gap = monitor.options.tol if model.integer.any() and not monitor.is_hurried else report.gap
    known = list(scenarios.distances(model, point))
    known = known or list(_distances(model, monitor, point, gap <= _VALUE_TOL, bool(measured)))
    leak = corners.leak(model, point, written, None if duals is None else dual, monitor)
    state = _State(outcome.state, written, resumed.Certificate.of(model.instance, outcome))
    answer = Answer(outcome.status, report, primal, duals, known, state=state, warning=leak)
    return answer._replace(shared_state=state.certificate and state._replace(of_engine=None))


def _at_shared_point(
    model: GeodesicModel, monitor: Monitor, outcome: Outcome, point: Point, ranks: Communicator
) -> Answer:
    """No rank holds all potentials and flows, so the report has none."""
    duals = None
    if (dual := outcome.dual) is not None and math.isfinite(dual.bound):
        duals = results.duals(model, dual, ranks)
    report = report_of(outcome, monitor, has_duals=duals is not None)
    written = model.column_values(point.x)
    if any(binding.unlimited.size for binding in model.bindings):
        written = results.columns(model, point, results.potentials(model, point))
    primal = model.columns.values(written)
    known = list(scenarios.distances(model, point))
    return Answer(outcome.status, report, primal, duals, known, state=_State(None, written))


def _distances(
    model: GeodesicModel, monitor: Monitor, point: Point, is_tight: bool, is_measured: bool
) -> Iterator[Known]:
    """Yield the distances that the solve has measured, which spares their atoms a solve each."""
    instance = model.instance
    parts = {binding.spec.part for binding in model.bindings}
    is_alone = len(parts) == 1 and not model.problem.terms and instance.cost is None
    measured: dict[Any, list[float]] = {}
    blocks = zip(model.active_bindings, instance.blocks, point.potentials, strict=True)
    for binding, block, potential in blocks:
        atom, is_exact = binding.spec.atom, block.is_swept
        if atom is None or binding.unlimited.size or (instance.terms and is_exact):
            continue
        value = distance.proven_by(block, block.weights_at(point.x), potential)
        if not (is_exact or is_tight or is_measured):
            value = max(value, _polished(block, point, monitor))
        measured.setdefault(binding.spec.part, []).append(binding.spec.multiple * value)
    for part in measured:
        specs = [binding.spec for binding in model.bindings if binding.spec.part is part]
        if len(specs) == len(measured[part]):
            yield Known(specs[0].atom, sum(measured[part]), is_alone and is_tight)


def _realigned(
    model: GeodesicModel, monitor: Monitor, outcome: Outcome, point: Point
) -> Point | None:
    """Where a metric's distance would need polishing, improve the design itself, for far less."""
    is_tight = monitor.gap(outcome.lower, outcome.upper) <= _VALUE_TOL
    has_atoms = all(binding.spec.atom is not None for binding in model.bindings)
    if is_tight or monitor.is_hurried or model.integer.any() or not has_atoms:
        return None
    return distance.realigned(model.instance, point, _VALUE_TOL / 2, _POLISH_ITERS, monitor)


def _polished(block: PotentialBlock, point: Point, monitor: Monitor) -> float:
    """An early iterate's potential understates its distance, so measure that, time allowing."""
    if monitor.is_hurried:
        return 0.0
    weights = block.weights_at(point.x)
    return distance.by_admm(block, weights, _VALUE_TOL / 2, _POLISH_ITERS, monitor)[0]

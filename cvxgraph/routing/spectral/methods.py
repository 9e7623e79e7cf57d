"""``method="spectral"``: read, run the back end, answer."""

import math
from dataclasses import replace
from itertools import chain
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.adapter import internals
from cvxgraph.atoms.flow_cost import listed
from cvxgraph.atoms.objective import ObjectiveAtom
from cvxgraph.atoms.resistance import EffectiveResistance, PatchResistance
from cvxgraph.backends.problem.outcome import Dual, Outcome
from cvxgraph.backends.spectral import solve as solver
from cvxgraph.backends.spectral.integer import solver as integer
from cvxgraph.backends.status import Reason, Status
from cvxgraph.domains.checks import warn
from cvxgraph.domains.memory import require_memory
from cvxgraph.routing.contract import Answer, Call, Known, report_of
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.integers import KINDS
from cvxgraph.routing.masks import masked_budgets
from cvxgraph.routing.parse.columns import check_continuous
from cvxgraph.routing.spectral.mixed import mixed_instance, present_assignments
from cvxgraph.routing.spectral.model import SpectralModel
from cvxgraph.runtime import deadline


def read(problem: cp.Problem, method: str) -> SpectralModel:
    check_continuous(problem.variables(), method, besides=KINDS)
    atoms = [node for node in internals.subexpressions(problem) if isinstance(node, ObjectiveAtom)]
    if atoms := [atom for atom in atoms if not atom.is_constant()]:
        task = f"This solve on a graph of {max(atom.num_nodes for atom in atoms):,} nodes"
        require_memory(sum(atom.design_bytes for atom in atoms), task)
    return SpectralModel(problem)


def solve(model: SpectralModel, call: Call, previous: Any) -> Answer:
    monitor, is_integer = call.start(), model.integer.any()
    monitor.gap_unit = model.instance.gap_unit
    guesses: list[Floats] = []
    if not call.options.warm_start:
        previous = None
    elif is_integer:  # the state is the relaxation's, for which an assignment is a poor guess
        previous, guesses = previous and previous[0], present_assignments(model)
    else:
        is_usable = previous is not None and solver.can_resume(model.instance, previous[0])
        previous = model.warm_start(previous if is_usable else None)
    if (reason := model.infeasibility()) is not None:
        outcome = Outcome.infeasible(reason)
    elif is_integer:
        outcome = integer.solve(mixed_instance(model), monitor, previous, guesses)
    else:
        outcome = solver.solve(model.instance, monitor, previous)
    point, dual, duals = outcome.point, outcome.dual, None
    if is_integer and outcome.status is Status.USER_LIMIT and point is None:
        error = StructureError if outcome.reason is Reason.NEEDS_BOUNDS else cp.SolverError
        raise error(f"{call.method} has no answer: {outcome.message}.")
    if outcome.is_disconnected:
        outcome = replace(outcome, message=_with_terminals(model, outcome.message))
        warn(outcome.message)
    outcome = masked_budgets.with_note(outcome, model, [(w, a.unused) for a, w in model.arguments])
    objective = model.restated.problem.objective.expr  # as written, it may need a dense matrix
    if point is None:
        report = report_of(outcome, monitor, has_duals=False)
        return Answer(outcome.status, report, objective=objective)

    if dual is not None and math.isfinite(dual.bound):
        duals = model.with_matrices(model.duals(dual, _gain(model, dual)), dual)
    primal = model.columns.values(written := model.column_values(point.x))
    with deadline.watching(monitor.overrun, may_abandon=False):
        circuits, is_exact = _circuits(model, written), not deadline.is_late()
    report = report_of(outcome, monitor, has_duals=duals is not None, **circuits)
    objectives = zip(model.uses, point.potentials, strict=True)
    known = [
        Known(use.atom, 0.0 + use.atom.function.sign * float(values[-1]), is_exact)
        for use, values in objectives
    ]
    state = outcome.state, written
    answer = Answer(outcome.status, report, primal, duals, known, objective=objective, state=state)
    return answer._replace(shared_state=state)


def _circuits(model: SpectralModel, columns: Floats) -> dict[str, Any]:
    """Return the voltages and currents of each effective resistance, as a report holds them."""
    solved = [
        atom.spec.solved(np.maximum(argument(columns), 0))
        for atom, argument in model.arguments
        if isinstance(atom, EffectiveResistance) and not isinstance(atom, PatchResistance)
    ]
    if not solved:
        return {}
    _, voltages, currents = solved[0] if len(solved) == 1 else zip(*solved, strict=True)
    return {"potential": voltages, "flow": currents}


def _with_terminals(model: SpectralModel, message: str) -> str:
    """Name the terminals of a resistance that stay apart with every weight at its upper bound."""
    pairs = [(atom.spec, w) for atom, w in model.arguments if isinstance(atom, EffectiveResistance)]
    for spec, weights in pairs:
        most = weights.range(model.problem.lower, model.problem.upper)[1]
        if (apart := spec.apart(1.0 * (most > 0))) is not None or len(pairs) == 1:
            if apart is None and spec.others:
                return message.replace("from the sources to the targets", "between all patches")
            far = spec.targets if apart is None else apart
            sources, targets = (listed(spec.domain, ends) for ends in (spec.sources, far))
            return message.replace("the sources to the targets", f"{sources} to {targets}")
    return message


def _gain(model: SpectralModel, dual: Dual) -> Any:
    """Return what the atoms add to each column's gain."""
    gain = np.zeros(model.columns.size)
    for own, slope in zip(model.weights, dual.gains.weights, strict=True):
        gain += own.adjoint(slope)
    for use, price in zip(model.uses, chain(*dual.gains.epigraphs), strict=True):
        if use.epigraph is not None:
            gain[model.columns.span(use.epigraph)] -= use.atom.function.sign * price
    return gain

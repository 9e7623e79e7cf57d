"""Decentralised ADMM on a graph with weighted Laplacian L.

    minimise  sum_i f_i(x_i, t_i)    subject to  L x = 0,    sum_i t_i = b

In a round, each agent evaluates its proximal operator and exchanges the result with its neighbours
(see ``state``). Every decision of the loop rests on global sums, so all ranks make the same one.
This is Algorithm 2 in chapter 3 of De Meng, Graph Design via Convex Optimization (2017).
"""

from collections.abc import Iterable

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.certificates.bounds import GapCheck
from cvxgraph.backends.consensus.certificates.diagnosis import Diagnosis
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.partition import DistributedLaplacian
from cvxgraph.backends.consensus.penalty import PenaltyRule
from cvxgraph.backends.consensus.progress import RoundMonitor
from cvxgraph.backends.consensus.prox.agents import Agents
from cvxgraph.backends.consensus.prox.local import LocalFailure, LocalProblem
from cvxgraph.backends.consensus.residuals import Residuals, StoppingCriterion
from cvxgraph.backends.consensus.restarts import Restarts
from cvxgraph.backends.consensus.settings import ConsensusOptions
from cvxgraph.backends.consensus.start import first_state
from cvxgraph.backends.consensus.state import Start, State
from cvxgraph.backends.consensus.tuning import ADMM
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.status import Reason
from cvxgraph.runtime import deadline
from cvxgraph.runtime.ranks import Communicator


@np.errstate(all="ignore")  # an overflow shows in the residuals
def solve(
    agents: Agents,
    coupling: Coupling,
    feasible_sets: Iterable[LocalProblem | None],
    network: DistributedLaplacian,
    design: ConsensusDesign,
    options: ConsensusOptions,
    monitor: RoundMonitor,
    start: Start | Floats | None,
) -> tuple[Outcome, State]:
    """Run rounds until both residuals are within ``tol``, or for exactly ``options.rounds``.

    ``start`` is an earlier solve's iterate, or a guess at x.
    """
    comm = network.comm
    is_quadratic = comm.all(agents.are_quadratic)
    rule = PenaltyRule(design, comm, is_quadratic=is_quadratic)
    unit = rule.initial(agents, coupling)
    state = first_state(agents, coupling, network, design, monitor, start, unit, options.rho)
    criterion = StoppingCriterion(state, options.tol, design.condition, is_exact=is_quadratic)
    diagnosis = Diagnosis(state, design.graph, feasible_sets, monitor)
    restarts = None if is_quadratic or options.rho is not None else Restarts(state)
    gap, number, limit = GapCheck(state, monitor), 0, options.limit

    while True:
        number += 1
        with deadline.watching(monitor.overrun):
            state.advance(idle=number > 1 and monitor.stop_reason is not None)
        if restarts:
            restarts.record(number)
        if options.keep_iterates:
            state.iterates.append(state.copies)
        is_urgent = comm.size == 1 and (monitor.is_hurried or state.fault is not None)
        is_due = options.rounds is None and (number <= 2 or number % ADMM.check_every == 0)
        if number < limit and not (is_due or is_urgent):
            continue

        if (residuals := criterion.measure(number)) is None:
            if (stop := abandoned(comm, monitor, state.fault)) is None:
                return diagnosis.after_failure(number), state
            return gap.outcome(Reason.STOPPED, f"{stop} within a round"), state
        # An idle rank's subgradients are stale, so no status may rest on them.
        is_fresh = monitor.stop_reason is None
        stop = _stop_reason(state, monitor, number, residuals, limit)
        is_small = residuals.primal <= options.tol and residuals.dual <= options.tol
        if is_small and comm.all(is_fresh):
            if (outcome := diagnosis.before_optimal(number, residuals)) is not None:
                return outcome, state
            if gap.is_final(number, residuals, must_stop=stop is not None):
                return gap.converged(), state
        if stop is not None:
            stop = "ran its rounds" if number == options.rounds else stop
            message = f"{stop}, with residuals {residuals.primal:.1e} and {residuals.dual:.1e}"
            return gap.outcome(Reason.STOPPED, message), state
        if (outcome := diagnosis.after_round(number, residuals)) is not None:
            return outcome, state
        if options.rho is None:
            rule.update(state, number, residuals)
        if restarts:
            restarts.consider(number)


def abandoned(comm: Communicator, monitor: RoundMonitor, fault: BaseException | None) -> str | None:
    """Return the cause, if a time limit or Ctrl-C made some rank abandon its work."""
    is_overdue = isinstance(fault, deadline.Overdue)
    heard = comm.broadcast_first(monitor.stop_reason if is_overdue and monitor.is_stopped else None)
    if heard is not None:
        comm.raise_together(None if is_overdue or isinstance(fault, LocalFailure) else fault)
    return heard and heard[1]


def _stop_reason(
    state: State, monitor: RoundMonitor, number: int, residuals: Residuals, limit: float
) -> str | None:
    """Record the round, and return the cause to stop, if any rank has one."""
    comm, error = state.network.comm, None
    try:
        monitor.record_round(number, residuals.primal, residuals.dual, state.mean_rho)
    except BaseException as raised:  # by the user's callback
        error = raised
    if not comm.total([monitor.must_stop(number, limit) or error is not None])[0]:
        return None
    comm.raise_together(error)
    heard = comm.broadcast_first(monitor.stop_reason)
    return heard and heard[1]

"""The loop of consensus ADMM. Every decision in it is taken alike on all ranks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.agents import Agents
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.diagnosis import Diagnosis, Ending
from cvxgraph.backends.consensus.local import LocalProblem
from cvxgraph.backends.consensus.network import Network
from cvxgraph.backends.consensus.penalty import Tuner
from cvxgraph.backends.consensus.progress import RoundMonitor
from cvxgraph.backends.consensus.residuals import Gauge
from cvxgraph.backends.consensus.settings import ConsensusOptions
from cvxgraph.backends.consensus.state import Start, State
from cvxgraph.backends.report import Status

_CHECK_EVERY = 4
_OPTIMAL = Ending(
    Status.OPTIMAL, "optimal: both residuals are within tol, and stand in for a proven gap"
)


class Outcome(NamedTuple):
    ending: Ending
    state: State
    iterates: list[Floats]
    is_broken: bool = False


@np.errstate(all="ignore")  # an overflow shows in the residuals
def solve(
    agents: Agents,
    feasible_sets: Callable[[], Sequence[LocalProblem | None]],
    network: Network,
    design: ConsensusDesign,
    options: ConsensusOptions,
    monitor: RoundMonitor,
    start: Start | None = None,
) -> Outcome:
    """Run rounds until both residuals are within ``tol``, or for exactly ``options.rounds``."""
    team = network.team
    is_quadratic = not team.total([agents.num_general])[0]
    tuner = Tuner(design, team, is_quadratic=is_quadratic)
    zeros = np.zeros((network.mine.size, agents.width))
    if options.rho is not None:
        rho = np.full(agents.width, float(options.rho))
        start = start._replace(rho=rho) if start else Start(zeros, zeros, rho)
    start = start or Start(zeros, zeros, tuner.first(agents))
    state = State(agents, network, design._diagonal[network.mine], start)
    gauge = Gauge(state, options.tol, is_exact=is_quadratic)
    diagnosis = Diagnosis(state, feasible_sets, lambda: monitor.is_hurried)
    iterates, number, limit = [], 0, options.limit

    while True:
        number += 1
        state.advance(idle=number > 1 and monitor.stop_reason is not None)
        if options.keep_iterates:
            iterates.append(state.x)
        if number < limit and not _is_check_due(number, options, monitor, state):
            continue

        if (found := gauge.measure(number)) is None:
            return Outcome(diagnosis.after_failure(number), state, iterates, is_broken=True)
        # An idle rank's subgradients are stale, so no status may rest on them.
        is_fresh = monitor.stop_reason is None
        reason = _confer(state, monitor, number, found.primal, found.dual, limit)
        is_small = found.primal <= options.tol and found.dual <= options.tol
        if is_small and not team.total([not is_fresh])[0]:
            return Outcome(diagnosis.before_optimal(number, found) or _OPTIMAL, state, iterates)
        if reason is not None:
            reason = "ran its rounds" if number == options.rounds else reason
            message = f"{reason}, with residuals {found.primal:.1e} and {found.dual:.1e}"
            return Outcome(Ending(Status.USER_LIMIT, message), state, iterates)
        if (ending := diagnosis.after_round(number, found)) is not None:
            return Outcome(ending, state, iterates)
        if options.rho is None:
            tuner.update(state, number, found)


def _is_check_due(
    number: int, options: ConsensusOptions, monitor: RoundMonitor, state: State
) -> bool:
    if state.network.team.size == 1 and (monitor.is_hurried or state.fault is not None):
        return True
    return options.rounds is None and (number <= 2 or number % _CHECK_EVERY == 0)


def _confer(
    state: State, monitor: RoundMonitor, number: int, primal: float, dual: float, limit: float
) -> str | None:
    """Record the round, and return the reason to stop, if any rank has one."""
    team, error = state.network.team, None
    try:
        monitor.record_round(number, primal, dual, state.mean_rho)
    except BaseException as raised:  # by the user's callback
        error = raised
    if not team.total([monitor.must_stop(number, limit) or error is not None])[0]:
        return None
    team.raise_together(error)
    heard = team.first_text(monitor.stop_reason)
    return heard and heard[1]

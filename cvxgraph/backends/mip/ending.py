"""The status that a choice and a bound allow."""

import math

from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import PROVED, Outcome, Point
from cvxgraph.backends.status import Reason


def ending(monitor: Monitor, point: Point | None, upper: float) -> Outcome:
    """``point`` is the best feasible choice. An ``upper`` of -inf proves that there is none."""
    stop = f"the solve {monitor.stop_reason if monitor.is_stopped else 'gave up'}"
    if point is None and upper == -math.inf:
        return Outcome.infeasible("no choice of integers meets the constraints")
    lower = -math.inf if point is None else point.value
    gap, tol = monitor.gap(lower, upper := max(lower, upper)), monitor.options.tol
    reason = Reason.of(gap, tol, is_stopped=monitor.is_stopped, is_answer=point is not None)
    if point is None:
        stop += " with no feasible choice, and no proof that there is none"
    messages = {
        Reason.GAP_CLOSED: PROVED,
        Reason.HEURISTIC: "a feasible choice, with a gap above tol",
    }
    return Outcome(reason, messages.get(reason, stop), lower, upper, point)

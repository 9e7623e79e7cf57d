"""The status that a choice and a bound allow."""

import math

from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.report import Status
from cvxgraph.backends.shared.outcome import Outcome, Point


def ending(monitor: Monitor, point: Point | None, upper: float) -> Outcome:
    """``point`` is the best feasible choice. An ``upper`` of -inf proves that there is none."""
    if point is None:
        if upper == -math.inf:
            return Outcome.infeasible("no choice of whole numbers meets the constraints")
        ended = monitor.stop_reason if monitor.is_stopped else "gave up"
        message = f"the solve {ended} with no feasible choice, and no proof that there is none"
        return Outcome(Status.USER_LIMIT, message, -math.inf, upper)
    upper = max(upper, point.value)
    if monitor.gap(point.value, upper) <= monitor.options.tol:
        status, message = Status.OPTIMAL, "optimal: the gap is proven to be within tol"
    elif monitor.is_stopped:
        status, message = Status.USER_LIMIT, f"the solve {monitor.stop_reason}"
    else:
        status, message = Status.OPTIMAL_INACCURATE, "a feasible choice, with a gap above tol"
    return Outcome(status, message, point.value, upper, point)

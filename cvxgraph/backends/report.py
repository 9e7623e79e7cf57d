"""What a solve tells its user, beyond the point itself."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Progress(NamedTuple):
    """The proven bounds on the optimum after ``iteration`` steps and ``time`` seconds."""

    iteration: int
    lower_bound: float
    upper_bound: float
    gap: float
    time: float


@dataclass(frozen=True)
class Report:
    """The value of ``prob.solver_stats.extra_stats``.

    Attributes
    ----------
    lower_bound, upper_bound : float
        They enclose the optimum of the user's objective. One that was not proved is infinite.
    gap : float
        ``(upper_bound - lower_bound) / max(abs(lower_bound), abs(upper_bound))``. For log spanning
        trees the divisor is the number of nodes less one. It is 0 if both bounds are zero but for
        the rounding of the objective's terms.
    certified : bool
        Both bounds are finite. If the status is ``optimal`` without that, a conic solver finished
        the solve.
    primal_residual, dual_residual : float
        The point's largest relative violation of a constraint, and its estimated relative
        distance from the dual objective.
    message : str
        Why the solve stopped.
    engines : tuple of str
        The algorithms that took part, in the order in which they first ran.
    history : list of Progress
    potential, flow : arrays, or tuples of them if the problem has several distances
    budget_price : float or None
        What one more unit of the budget gains, where there is exactly one budget.
    competitive_ratio : float or None
        For an online game, its gain over the base graph as a share of the most that the bound
        allows.
    """

    lower_bound: float
    upper_bound: float
    gap: float
    certified: bool
    message: str
    primal_residual: float = math.nan
    dual_residual: float = math.nan
    budget_price: float | None = None
    competitive_ratio: float | None = None
    history: list[Progress] = field(default_factory=list, repr=False)
    potential: Any = field(default=None, repr=False)
    flow: Any = field(default=None, repr=False)
    engines: tuple[str, ...] = ()


def relative_gap(lower: float, upper: float, unit: float | None = None, zero: float = 0.0) -> float:
    """No relative gap closes around zero, so bounds within ``zero`` of it count as equal."""
    if math.isinf(lower) or math.isinf(upper):
        return math.inf
    if max(abs(lower), abs(upper)) <= zero:
        return 0.0
    return (upper - lower) / (unit or max(abs(lower), abs(upper)) or 1.0)

"""Why a solve ended, and the status that this allows. No other module decides a status."""

from enum import Enum, StrEnum, auto


class Status(StrEnum):
    """How a solve ended, in cvxpy's words."""

    OPTIMAL = "optimal"
    OPTIMAL_INACCURATE = "optimal_inaccurate"
    USER_LIMIT = "user_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


class Stop(StrEnum):
    """What stopped a solve from outside. Each value completes "the solve ..."."""

    INTERRUPT = "was interrupted"
    CALLBACK = "was stopped by the callback"
    MAX_ITERS = "reached max_iters"
    TIME_LIMIT = "reached time_limit"


class Reason(Enum):
    GAP_CLOSED = auto()  # a feasible point, and a proven bound within tol of it
    CONVERGED = auto()  # consensus: both residuals are within tol
    HEURISTIC = auto()  # a heuristic ran to its end with a feasible point, but the gap exceeds tol
    STOPPED = auto()  # by a ``Stop``
    GAVE_UP = auto()  # the engines broke down, or found no proof
    NEEDS_BOUNDS = auto()  # an integer search cannot start, because its relaxation is unbounded
    INFEASIBLE = auto()  # by a checked certificate
    UNBOUNDED = auto()  # by a feasible point and a checked ray

    @classmethod
    def of(cls, gap: float, tol: float, *, is_stopped: bool, is_answer: bool = False) -> "Reason":
        """Judge a proven gap. ``is_answer`` says that a heuristic has left a feasible point."""
        if gap <= tol:
            return cls.GAP_CLOSED
        return cls.STOPPED if is_stopped else cls.HEURISTIC if is_answer else cls.GAVE_UP

    @property
    def status(self) -> Status:
        return _STATUS.get(self, Status.USER_LIMIT)


_STATUS = {
    Reason.GAP_CLOSED: Status.OPTIMAL,
    Reason.CONVERGED: Status.OPTIMAL,
    Reason.HEURISTIC: Status.OPTIMAL_INACCURATE,
    Reason.INFEASIBLE: Status.INFEASIBLE,
    Reason.UNBOUNDED: Status.UNBOUNDED,
}

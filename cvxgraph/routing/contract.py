"""What a solve method is, what the driver gives it, and what it gives back."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp

from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import Options
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.report import Report
from cvxgraph.backends.status import Status


@dataclass
class Call:
    """One call of a solve method. Its clock runs from the moment it is made.

    A search asks ``is_overtaken`` after each expansion, which gives another solver its turn.
    """

    problem: cp.Problem
    method: str
    options: Options
    started: float = field(default_factory=time.perf_counter)
    setup_time: float = 0.0
    monitor: Monitor | None = None
    exits: ExitStack = field(default_factory=ExitStack)
    is_overtaken: Callable[[Monitor], bool] = lambda monitor: False
    is_automatic: bool = False

    @property
    def sign(self) -> int:
        return 1 if isinstance(self.problem.objective, cp.Maximize) else -1

    @property
    def time_left(self) -> float:
        limit = self.options.time_limit
        return math.inf if limit is None else max(self.started + limit - time.perf_counter(), 0.0)

    def start(self, sign: int | None = None) -> Monitor:
        """End the set-up. The monitor stays open until the driver has written the answer."""
        self.watch(monitor := Monitor(self.method, self.options, sign or self.sign, self.started))
        return self.exits.enter_context(monitor)

    def watch(self, monitor: Monitor) -> None:
        """End the set-up of a method that opens a monitor of its own."""
        self.setup_time, self.monitor = time.perf_counter() - self.started, monitor


class Known(NamedTuple):
    """An atom's value at the answer. Unless ``is_exact``, it is not kept after the write-back."""

    atom: Any
    value: float
    is_exact: bool = True


class Answer(NamedTuple):
    """``primal`` and ``duals`` are by the ids of variables and constraints.

    ``leaves`` are set afterwards, as they are. ``objective`` gives the value in place of the
    problem's own. ``state`` is for the next warm start. ``shared_state`` is for that of another
    problem with these variables: no solve may change it, and it must not refer to an expression.
    A ``warning`` is about the model, and is given once the answer has been written.
    """

    status: Status
    report: Report
    primal: dict[int, Any] | None = None
    duals: dict[int, Any] | None = None
    known: Sequence[Known] = ()
    leaves: Sequence[tuple[cp.Variable, Any]] = ()
    objective: Any = None
    state: Any = None
    warning: str | None = None
    shared_state: Any = None


class Family(NamedTuple):
    """Methods that share a model. ``general`` names the one that takes the most problems.

    ``read(problem, name)`` returns the model, whose ``roles`` are what ``explain`` lists, or raises
    ``StructureError``. A family that ``compiles`` leaves the user's terms for cvxpy to read. One
    that ``needs_integers`` is chosen automatically only for a problem that has some.
    """

    general: str
    atoms: tuple[type, ...]
    read: Callable[[cp.Problem, str], Any]
    compiles: bool = False
    needs_integers: bool = False


class Method(NamedTuple):
    """``solve(model, call, previous)`` gets the ``state`` of an earlier answer, or None.

    ``accepts(model)`` returns None, or an obstacle that prints as the rest of a sentence. Only a
    method with a ``reason`` is chosen automatically. One that ``is_finite`` needs no budget of
    steps. ``guard`` takes the keywords, and encloses the checks. ``automatic_options(problem)``
    replace the defaults when the method is chosen automatically. ``capped(model, problem, level)``
    returns the problem to hand over. Signed as a maximum, its optimum is the same unless above
    ``level``.
    """

    name: str
    options: type[Options]
    family: Family
    solve: Callable[[Any, Call, Any], Answer]
    accepts: Callable[[Any], object] = lambda model: None
    reason: str | None = None
    is_finite: bool = False
    guard: Callable[[Mapping[str, Any]], AbstractContextManager[Any]] = nullcontext
    automatic_options: Callable[[cp.Problem], dict[str, Any]] = lambda problem: {}
    capped: Callable[[Any, cp.Problem, float], cp.Problem] = lambda model, problem, level: problem


def report_of(outcome: Outcome, monitor: Monitor, *, has_duals: bool, **details: Any) -> Report:
    """Close the monitor with an offline back end's outcome."""
    if (point := outcome.point) is not None:
        details["primal_residual"] = point.violation
        if has_duals and (dual := outcome.dual) is not None:
            details["dual_residual"] = abs(monitor.gap(point.value, dual.bound))
            details["budget_price"] = float(dual.prices[0]) if dual.prices.size == 1 else None
    return monitor.report(outcome.message, outcome.lower, outcome.upper, **details)

"""Consensus proves its bounds only at the end, so its history carries residuals."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.report import Report


class Round(NamedTuple):
    """An entry of the history. It starts with the fields of ``Progress``."""

    iteration: int
    lower_bound: float
    upper_bound: float
    gap: float
    time: float
    primal_residual: float
    dual_residual: float
    rho: float


@dataclass(frozen=True)
class ConsensusReport(Report):
    """A ``Report`` whose bounds are infinite until the residuals are within ``tol``.

    Attributes
    ----------
    rho : float
        The penalty of the last round; the geometric mean, if the entries have their own.
    design : ConsensusDesign
        The weights that were used.
    agent : node label or None
        The agent whose own problem is infeasible or unbounded, or broke the local solvers.
    iterates : (rounds, agents, entries) array or None
        Every round's shared variables, flattened, if ``keep_iterates`` asked for them.

    Examples
    --------
    >>> import cvxpy as cp, cvxgraph as cg
    >>> agent = (x := cp.Variable()), cp.Problem(cp.Minimize(x), [x >= 1, x <= 0])
    >>> cg.solve_agents(cg.Graph([], 1), {0: agent}).report.message
    'the problem of agent 0 is infeasible'
    """

    rho: float = math.nan
    design: Any = None
    agent: Any = None
    iterates: Any = field(default=None, repr=False)


class RoundMonitor(Monitor):
    header = f"{'round':>9} {'primal residual':>15} {'dual residual':>15} {'rho':>9} {'time/s':>8}"

    def record_round(self, number: int, primal: float, dual: float, rho: float) -> None:
        entry = Round(number, -math.inf, math.inf, math.inf, self.elapsed, primal, dual, rho)
        line = f"{number:9d} {primal:15.2e} {dual:15.2e} {rho:9.2e} {entry.time:8.2f}"
        self._publish(entry, line)

    def conclude(self, outcome: Outcome, **details: Any) -> ConsensusReport:
        if self.history:
            last: Any = self.history[-1]
            details |= {
                "primal_residual": last.primal_residual,
                "dual_residual": last.dual_residual,
            }
        report = self.report(outcome.message, outcome.lower, outcome.upper)
        return ConsensusReport(**vars(report) | details)

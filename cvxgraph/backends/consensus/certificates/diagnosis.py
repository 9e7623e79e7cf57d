"""When to look for a certificate, and the status that it allows."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import takewhile

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.certificates.rays import FeasibilitySearch, proves_ray
from cvxgraph.backends.consensus.certificates.violation import Deadline
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.prox.local import LocalFailure, LocalProblem
from cvxgraph.backends.consensus.residuals import Residuals
from cvxgraph.backends.consensus.state import State
from cvxgraph.backends.consensus.tuning import CERTIFICATES
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.status import Reason
from cvxgraph.domains.graph import Graph
from cvxgraph.runtime import deadline
from cvxgraph.runtime.ranks import Communicator

_NO_COMMON_POINT = Outcome(Reason.INFEASIBLE, "infeasible: no point meets all agents' constraints")
_COMMON_RAY = Outcome(
    Reason.UNBOUNDED, "unbounded: the agents agree on a ray along which the objective improves"
)


class Diagnosis:
    """``feasible_sets`` gives the constraints of each of this rank's agents, or None."""

    def __init__(
        self,
        state: State,
        graph: Graph,
        feasible_sets: Iterable[LocalProblem | None],
        monitor: Monitor,
    ) -> None:
        self._state, self._graph, self._comm = state, graph, state.network.comm
        self._feasible_sets, self._has_all_sets = feasible_sets, False
        self._is_late: Deadline = lambda: monitor.is_hurried
        self._is_overdue: Deadline = lambda: monitor.overrun() > deadline.LATE
        self._coupling, self._no_limits = state.coupling, Coupling(state.coupling.common)
        self._start = np.zeros(state.coupling.common)
        self._earlier: Residuals | None = None
        self._points: list[Floats] | None = None

    def after_round(self, number: int, found: Residuals) -> Outcome | None:
        """Search at rounds 16, 32, 64, ...: for a common point, then for a ray if x drifts."""
        if number & (number - 1):
            return None
        earlier, self._earlier = self._earlier, found
        points, self._points = self._points, None
        if earlier is None or number < CERTIFICATES.first_round:
            return None
        steps = CERTIFICATES.steps_per_round * number
        if self._proves_infeasible(steps):
            return _NO_COMMON_POINT
        if found.dual <= CERTIFICATES.stalled * earlier.dual or not self._is_feasible:
            return None
        with self._comm.together():
            self._points = [solution.point for solution in self._state.agents.solutions()]
        drift, least = found.mean - earlier.mean, CERTIFICATES.stalled**2 * found.mean
        is_still = np.linalg.norm(drift) < np.linalg.norm(least) and not self._coupling.limits
        if points is None or is_still:
            return None
        problems, moves = [], []
        with self._comm.together():
            own = self._state.agents.problems
            for problem, new, old in zip(own, self._points, points, strict=True):
                # An agent that has since been compiled has other columns.
                conic, move = problem.recession_form(new - old if new.size == old.size else 0 * new)
                problems.append(conic)
                moves.append(move)
        is_ray = proves_ray(
            problems, self._coupling, moves, drift, self._comm, self._is_late, steps
        )
        return _COMMON_RAY if is_ray else None

    def before_optimal(self, number: int, found: Residuals) -> Outcome | None:
        """Small residuals can hide an infeasibility among entries or rows of a small scale."""
        self._start = found.mean
        if self._proves_infeasible(max(number, CERTIFICATES.first_round)):
            return _NO_COMMON_POINT
        message = "was stopped with small residuals, before the constraints could be checked"
        return None if self._has_all_sets else Outcome(Reason.STOPPED, message)

    def after_failure(self, number: int) -> Outcome:
        """Check what a local solver claims. Raise any other exception of one rank on all."""
        state, comm, fault = self._state, self._comm, self._state.fault
        comm.raise_together(None if isinstance(fault, LocalFailure) else fault)
        sets, marks = self._sets, np.zeros((3, state.network.num_agents))
        with comm.together():
            for index, failure in state.agents.failures.items() if fault else ():
                proved = self._is_empty(sets[index]), self._has_private_ray(index, failure), True
                marks[:, state.network.mine[index]] = proved
        empty, unbounded, failed = (np.flatnonzero(row).tolist() for row in comm.total(marks))
        if empty:
            return Outcome(Reason.INFEASIBLE, f"the problem of {self._blame(empty)} is infeasible")
        if self._proves_infeasible(CERTIFICATES.last_steps):
            return _NO_COMMON_POINT
        if unbounded and self._is_feasible:
            message = f"the problem of {self._blame(unbounded)} is unbounded"
            return Outcome(Reason.UNBOUNDED, message)
        cause = "the iterates overflowed"
        if failed:
            cause = f"the local solvers failed on {self._blame(failed)}"
        message = (
            f"{cause} by round {number}, with rho = {state.mean_rho:.3g}, and no certificate was "
            "found. Scale the data nearer to 1, or pass another rho"
        )
        return Outcome(Reason.GAVE_UP, message)

    def _blame(self, nodes: list[int]) -> str:
        """Name the first of these agents, in the report too."""
        self._state.failed_agent = self._graph._place(nodes[0])
        return f"agent {self._state.failed_agent!r}"

    @cached_property
    def _sets(self) -> Sequence[LocalProblem | None]:
        """Each set takes a compilation. Leaving some out for lack of time cannot fake a proof."""
        with self._comm.together():
            sets = list(takewhile(lambda _: not self._is_overdue(), self._feasible_sets))
        missing = self._state.network.mine.size - len(sets)
        self._has_all_sets = self._comm.all(not missing)
        return sets + [None] * missing

    @cached_property
    def _search(self) -> FeasibilitySearch:
        sets = [problem for problem in self._sets if problem is not None]
        # A limit on the allocations of only some agents would not follow from the user's.
        coupling = self._coupling if self._has_all_sets else self._no_limits
        return FeasibilitySearch(sets, coupling, self._start, self._comm, self._is_late)

    @cached_property
    def _is_constrained(self) -> bool:
        return bool(self._comm.total([any(problem is not None for problem in self._sets)])[0])

    def _proves_infeasible(self, steps: int) -> bool:
        return self._is_constrained and self._search.proves_infeasible(steps)

    @property
    def _is_feasible(self) -> bool:
        return (not self._is_constrained or self._search.is_feasible) and self._has_all_sets

    def _is_empty(self, problem: LocalProblem | None) -> bool:
        if problem is None:
            return False
        zeros, alone = 0 * self._start, Communicator()
        search = FeasibilitySearch([problem], self._no_limits, zeros, alone, self._is_late)
        return search.proves_infeasible(CERTIFICATES.last_steps)

    def _has_private_ray(self, index: int, failure: LocalFailure) -> bool:
        """Tell whether an agent's cost is unbounded in its private entries alone."""
        if failure.ray is None:
            return False
        problem, ray = self._state.agents.problems[index].recession_form(failure.ray)
        fixed, steps = problem.with_shared_fixed(), CERTIFICATES.last_steps
        zeros, alone = 0 * self._start, Communicator()
        return proves_ray([fixed], self._no_limits, [ray], zeros, alone, self._is_late, steps)

"""The prox at v of any convex local problem. S is diagonal, and E picks the shared entries.

    minimise  z'Pz / 2 + c'z + |Ez - v|_S^2 / 2    subject to  b - Az in K

SCS keeps its factorisation, and starts from the last round's solution. Clarabel takes the first
round, and any that SCS does not finish quickly. SCS is then skipped for a growing number of rounds.
Both solvers have absolute tolerances, so the shared entries are scaled to a size near 1.
"""

import contextlib
import signal
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scs

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.prox.local import (
    Claim,
    InteriorPoint,
    LocalFailure,
    LocalProblem,
    Solution,
    guarded,
)
from cvxgraph.backends.consensus.tuning import PROX

_SOLVED, _INTERRUPTED = 1, -5  # SCS's codes
RESOLUTION = 1e-6  # a smaller solution may be nothing but a solver's error
# Solves that overlap in an earlier SCS can leave its handler of Ctrl-C installed for good.
IS_THREAD_SAFE = tuple(map(int, scs.__version__.split(".")[:2])) >= (3, 3)


class ConicProx:
    def __init__(self, problem: LocalProblem, accuracy: float) -> None:
        self.problem, self._accuracy = problem, accuracy
        self.last: Solution | None = None
        self._unit, self.was_interrupted = 1.0, False
        self._pause, self._next_pause = 0, 1

    def prepare(self, penalty: Floats) -> None:
        self._penalty, level = penalty, float(np.exp(np.log(penalty).mean()))
        self._scaling = np.sqrt(penalty / level)
        self._units, self._weight = np.ones(self.problem.cost.size), level * self._unit * self._unit
        self._units[self.problem.shared] = self._unit / self._scaling
        self._proximal = self.problem.proximal(self._units, self._weight)
        self._interior: InteriorPoint | None = None
        self._scs: Any = None

    @property
    def error(self) -> float:
        return 0.0 if self.last is None else self.last.error

    def solution(self, centre: Floats) -> Solution:
        self._fit_unit(centre, self.last)
        try:
            found = self._solve(centre)
        except LocalFailure as failure:
            found = self._retry(centre, failure)
        self.last = Solution(found.point * self._units, found.duals * self._weight, found.error)
        return self.last

    def _fit_unit(self, centre: Floats, near: Solution | None) -> None:
        points = [centre] if near is None else [centre, near.point[self.problem.shared]]
        size = float(np.abs(self._scaling * points).max())
        if size > RESOLUTION and not 1 / PROX.unit_slack < size / self._unit < PROX.unit_slack:
            self._unit = size
            self.prepare(self._penalty)

    def _cost(self, centre: Floats) -> Floats:
        return self._proximal.cost_towards(centre / self._units[self.problem.shared])

    def _solve(self, centre: Floats) -> Solution:
        cost = self._cost(centre)
        if self._pause:
            self._pause -= 1
        elif self.last is not None and (found := self._by_scs(cost, self.last)) is not None:
            return found
        self._interior = self._interior or InteriorPoint(self._proximal, self._accuracy)
        return self._interior.solve(cost)

    def _retry(self, centre: Floats, failure: LocalFailure) -> Solution:
        """Solvability does not depend on the centre, so try another unit, and then SCS."""
        start = self.last
        if start is None:
            # With no proximal term, a distant feasible set is not mistaken for an empty one.
            start = Solution(np.zeros(self.problem.cost.size), np.zeros(self.problem.offset.size))
            try:
                start = self.problem.interior_point(self._accuracy)
            except LocalFailure as again:
                if again.claim is Claim.INFEASIBLE:
                    raise
            self._fit_unit(centre, start)
            try:
                return self._solve(centre)
            except LocalFailure as again:
                if again.claim is failure.claim is Claim.UNBOUNDED:
                    raise
        if (found := self._by_scs(self._cost(centre), start, 300 * PROX.scs_iterations)) is None:
            raise LocalFailure
        return found

    def _by_scs(
        self, cost: Floats, start: Solution, steps: int = PROX.scs_iterations
    ) -> Solution | None:
        problem, point = self._proximal, start.point / self._units
        slack, code = problem.offset - problem.rows @ point, None
        with contextlib.suppress(LocalFailure), guarded():
            if steps != PROX.scs_iterations:
                solver = self._set_up(cost, steps)
            else:
                solver = self._scs = self._scs or self._set_up(cost, steps)
            solver.update(c=cost)
            result = solver.solve(True, point, start.duals / self._weight, slack)
            code = result["info"]["status_val"]
        if code == _SOLVED and np.isfinite(result["x"]).all():
            self._next_pause = 1
            return Solution(np.array(result["x"]), np.array(result["y"]), self._accuracy)
        if code == _INTERRUPTED:
            self.was_interrupted = True
        self._pause, self._next_pause = (
            self._next_pause,
            min(2 * self._next_pause, PROX.longest_pause),
        )
        return None

    def _set_up(self, cost: Floats, steps: int) -> Any:
        problem, cones = self._proximal, self.problem.cones
        quadratic = sp.triu(problem.quadratic, format="csc")
        data = {"P": quadratic, "A": problem.rows, "b": problem.offset, "c": cost}
        sizes = {"z": cones.zero, "l": cones.nonneg, "ep": cones.exp}
        lists = {"q": list(cones.soc), "s": list(cones.psd), "p": list(cones.power)}
        tolerances = {"eps_abs": self._accuracy, "eps_rel": self._accuracy}
        return scs.SCS(data, sizes | lists, verbose=False, max_iters=steps, **tolerances)


def pass_on_interrupt(proxes: Iterable[object]) -> None:
    """SCS swallows Ctrl-C. It counts once, however many solves it has stopped."""
    stopped = [prox for prox in proxes if isinstance(prox, ConicProx) and prox.was_interrupted]
    for prox in stopped:
        prox.was_interrupted = False
    if stopped:
        signal.raise_signal(signal.SIGINT)

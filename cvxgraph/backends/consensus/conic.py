"""The prox of any convex local problem."""

import signal
from typing import Any

import numpy as np
import scipy.sparse as sp
import scs

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.local import InteriorPoint, LocalFailure, LocalProblem, Solution

_SOLVED, _INTERRUPTED = 1, -5  # SCS's codes
_STEPS = 300  # about the price of an interior-point solve
_LONGEST_PAUSE = 32


class ConicProx:
    """SCS keeps its factorisation, and starts from the last round's solution.

    Clarabel takes the first round, where it also tells whether there is a solution, and each round
    that SCS does not finish quickly. After such a round SCS sits out for a growing number of them.
    """

    def __init__(self, problem: LocalProblem, accuracy: float) -> None:
        self.problem, self._accuracy = problem, accuracy
        self.last: Solution | None = None
        self._pause, self._next_pause = 0, 1

    def prepare(self, stiffness: float) -> None:
        self._stiffness, self._proximal = stiffness, self.problem.proximal(stiffness)
        self._interior = InteriorPoint(self._proximal, self._accuracy)
        self._splitting: Any = None

    @property
    def error(self) -> float:
        return 0.0 if self.last is None else self.last.error

    def solution(self, centre: Floats) -> Solution:
        cost, found = self._proximal.cost_towards(centre), None
        if self._pause:
            self._pause -= 1
        elif self.last is not None and self.problem.offset.size:
            found = self._warm(cost, self.last)
        if found is None:
            try:
                found = self._interior.solve(cost)
            except LocalFailure:
                if self.last is None:
                    raise
                # Whether a solution exists does not depend on the centre: the fault is numerical.
                if (found := self._warm(cost, self.last, 300 * _STEPS)) is None:
                    raise LocalFailure(None) from None
        self.last = found._replace(duals=found.duals * self._stiffness)
        return self.last

    def _warm(self, cost: Floats, start: Solution, steps: int = _STEPS) -> Solution | None:
        problem = self._proximal
        if steps != _STEPS:
            solver = self._set_up(cost, steps)
        else:
            solver = self._splitting = self._splitting or self._set_up(cost, steps)
        solver.update(c=cost)
        slack = problem.offset - problem.rows @ start.point
        result = solver.solve(True, start.point, start.duals / self._stiffness, slack)
        code = result["info"]["status_val"]
        if code == _SOLVED:
            self._next_pause = 1
            return Solution(np.array(result["x"]), np.array(result["y"]), self._accuracy)
        if code == _INTERRUPTED:  # SCS swallows Ctrl-C
            signal.raise_signal(signal.SIGINT)
        self._pause, self._next_pause = self._next_pause, min(2 * self._next_pause, _LONGEST_PAUSE)
        return None

    def _set_up(self, cost: Floats, steps: int) -> Any:
        problem, cones = self._proximal, self.problem.cones
        quadratic = sp.triu(problem.quadratic, format="csc")
        data = {"P": quadratic, "A": problem.rows, "b": problem.offset, "c": cost}
        sizes = {"z": cones.zero, "l": cones.nonneg, "ep": cones.exp}
        lists = {"q": list(cones.soc), "s": list(cones.psd), "p": list(cones.power)}
        tolerances = {"eps_abs": self._accuracy, "eps_rel": self._accuracy}
        return scs.SCS(data, sizes | lists, verbose=False, max_iters=steps, **tolerances)

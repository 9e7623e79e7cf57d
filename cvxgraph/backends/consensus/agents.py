"""The agents of one rank, whose proxes are taken together."""

import contextlib
from collections.abc import Sequence

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.conic import ConicProx
from cvxgraph.backends.consensus.local import LocalFailure, LocalProblem, Solution
from cvxgraph.backends.consensus.quadratic import QuadraticProx
from cvxgraph.domains.memory import memory_limit

_STIFFER = 100
_WIDEST_MAP = 200  # beyond this a dense map costs more than the sparse solve that it replaces


class Agents:
    """Row i of every array belongs to ``problems[i]``, and has ``width`` entries."""

    def __init__(self, problems: Sequence[LocalProblem], width: int, accuracy: float) -> None:
        self.problems, self.width, self._accuracy = problems, width, accuracy
        self._proxes = [QuadraticProx.of(p) or ConicProx(p, accuracy) for p in problems]
        self._solved: dict[int, Solution] = {}
        self._centres = np.zeros((len(problems), width))
        self.failures: dict[int, LocalFailure] = {}
        self._group()

    def _group(self) -> None:
        """Choose the agents whose proxes are one batched product."""
        quadratic = {i: p for i, p in enumerate(self._proxes) if isinstance(p, QuadraticProx)}
        count, width = len(self.problems), self.width
        self.num_general = count - len(quadratic)
        fits = 100.0 * len(quadratic) * width**2 < memory_limit()  # with their temporary copies
        self._mapped = quadratic if width <= _WIDEST_MAP and fits else {}
        self._batch = np.array(list(self._mapped), dtype=int)
        self._single = [i for i in range(count) if i not in self._mapped]
        self._matrices = np.empty((self._batch.size, width, width))
        self._shifts = np.empty((self._batch.size, width))

    def prepare(self, stiffness: Floats) -> None:
        """Fix each agent's row s in ``argmin f(x) + s @ (x - centre)^2 / 2``."""
        self._stiffness = stiffness
        for i, value in enumerate(stiffness):
            try:
                self._proxes[i].prepare(value)
            except LocalFailure:  # a singular factor, which the conic solvers regularise
                self._proxes[i] = ConicProx(self.problems[i], self._accuracy)
                self._proxes[i].prepare(value)
                self._group()
        for slot, quadratic in enumerate(self._mapped.values()):
            self._matrices[slot], self._shifts[slot] = quadratic.affine_map()

    def prox(self, centres: Floats) -> Floats:
        """Raise ``LocalFailure`` if some agents fail. They keep their last solutions."""
        self._centres, self.failures = centres, {}
        if not self._single:
            return (self._matrices @ centres[..., None])[..., 0] + self._shifts
        x = np.empty_like(centres)
        x[self._batch] = (self._matrices @ centres[self._batch, :, None])[..., 0] + self._shifts
        for i in self._single:
            try:
                self._solved[i] = self._proxes[i].solution(centres[i])
            except LocalFailure as failure:
                self.failures[i] = failure
            else:
                x[i] = self._solved[i].point[self.problems[i].shared]
        if self.failures:
            raise LocalFailure
        return x

    def trial(self, stiffness: Floats) -> "Agents":
        """Return agents with the same problems and another stiffness. These are not changed."""
        others = Agents(self.problems, self.width, self._accuracy)
        for mine, other in zip(self._proxes, others._proxes, strict=True):
            if isinstance(mine, ConicProx) and isinstance(other, ConicProx):
                other.last = mine.last
        others.prepare(stiffness)
        return others

    def curvature(self, direction: Floats, metric: Floats) -> tuple[float, float]:
        """Return the sums of ``d' H d`` and ``metric @ d^2`` over the agents with a dense map.

        Each d is the part of ``direction`` that a much stiffer prox lets through, so that an
        equation does not count as infinite curvature.
        """
        maps = self._matrices
        blend = np.eye(self.width) + (_STIFFER - 1) * maps
        moves = np.zeros((len(maps), self.width))
        with contextlib.suppress(np.linalg.LinAlgError):
            moves = _STIFFER * np.linalg.solve(blend, (maps @ direction)[..., None])[..., 0]
        forces = _STIFFER * self._stiffness[self._batch] * (direction - moves)
        return float(np.vdot(forces, moves)), float(np.vdot(moves, metric * moves))

    def errors(self) -> Floats | float:
        """Return the relative error of each agent's last prox."""
        if not self.num_general:
            return QuadraticProx.error
        return np.array([prox.error for prox in self._proxes])

    def values(self) -> Floats:
        """Return each agent's cost at its last prox."""
        pairs = zip(self.problems, self.solutions(), strict=True)
        return np.array([problem.value(solution.point) for problem, solution in pairs])

    def solutions(self) -> list[Solution]:
        """Return the whole solutions behind the last prox, or zeros where there never was one."""
        mapped = {i: prox.solution(self._centres[i]) for i, prox in self._mapped.items()}
        both = self._solved | mapped
        for i, problem in enumerate(self.problems):
            if i not in both or not np.isfinite(both[i].point).all():
                both[i] = Solution(np.zeros(problem.cost.size), np.zeros(problem.offset.size))
        return [both[i] for i in range(len(self.problems))]

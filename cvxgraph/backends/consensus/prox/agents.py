"""The agents of one rank, and the choice of a local solver for each."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.prox import batches
from cvxgraph.backends.consensus.prox.composite import CompositeProblem
from cvxgraph.backends.consensus.prox.conic import ConicProx
from cvxgraph.backends.consensus.prox.local import LocalFailure, LocalProblem, Solution
from cvxgraph.backends.consensus.prox.quadratic import QuadraticProx
from cvxgraph.backends.consensus.tuning import ADMM

Problem = LocalProblem | CompositeProblem

# Each agent goes to the first solver that takes it.
SOLVERS: tuple[type[batches.Batch], ...] = (
    batches.AffineBatch,  # parsed sums of squares and equations: one batched product
    batches.NewtonBatch,  # any other parsed problem: semismooth Newton steps
    batches.MappedBatch,  # compiled quadratic problems with few shared entries: one product
    batches.SerialBatch,  # the rest: a sparse KKT solve if quadratic, and else SCS or Clarabel
)


class Agents:
    """Row i of every array belongs to ``problems[i]``, and has ``width`` entries.

    A composite problem that its batch cannot solve is replaced by ``conic_form(i)``, whose solvers
    can tell why.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        width: int,
        accuracy: float,
        conic_form: Callable[[int], LocalProblem],
    ) -> None:
        self.problems, self.width, self._accuracy = list(problems), width, accuracy
        self._conic_form = conic_form
        self._proxes = {
            i: self._prox_of(p) for i, p in enumerate(problems) if isinstance(p, LocalProblem)
        }
        self._group()

    def _prox_of(self, problem: LocalProblem) -> QuadraticProx | ConicProx:
        return QuadraticProx.of(problem) or ConicProx(problem, self._accuracy)

    def _group(self) -> None:
        left: dict[int, Any] = dict(enumerate(self.problems)) | self._proxes
        self._batches: list[batches.Batch] = []
        for solver in SOLVERS:
            for batch in list(solver.take(left)):
                self._batches.append(batch)
                for i in batch.members.tolist():
                    del left[i]

    @property
    def are_quadratic(self) -> bool:
        is_newton = any(isinstance(batch, batches.NewtonBatch) for batch in self._batches)
        return not is_newton and all(isinstance(p, QuadraticProx) for p in self._proxes.values())

    @property
    def failures(self) -> dict[int, LocalFailure]:
        return {i: failure for batch in self._batches for i, failure in batch.failures.items()}

    def prepare(self, penalty: Floats) -> None:
        """Fix each agent's row s in ``argmin f(x) + s @ (x - centre)^2 / 2``."""
        self._penalty = penalty
        for i, prox in self._proxes.items():
            try:
                prox.prepare(penalty[i])
            except LocalFailure:  # a singular factor, which the conic solvers regularise
                self._proxes[i] = ConicProx(prox.problem, self._accuracy)
                self._proxes[i].prepare(penalty[i])
                self._group()
        for batch in self._batches:
            batch.prepare(penalty[batch.members])

    def prox(self, centres: Floats) -> Floats:
        """Raise ``LocalFailure`` if some agents fail. They keep their last solutions."""
        x = np.empty_like(centres)
        for batch in self._batches:
            x[batch.members], is_solved = batch.prox(centres[batch.members])
            if not is_solved.all():
                self._compile(batch.members[~is_solved].tolist())
                return self.prox(centres)
        return x

    def _compile(self, unsolved: list[int]) -> None:
        for i, problem in [(i, self._conic_form(i)) for i in unsolved]:
            self.problems[i], self._proxes[i] = problem, self._prox_of(problem)
        self._group()
        self.prepare(self._penalty)

    def trial(self, penalty: Floats) -> "Agents":
        """Return a copy of the agents with another penalty. These are not changed."""
        others = Agents(self.problems, self.width, self._accuracy, self._conic_form)
        for i, mine in self._proxes.items():
            if type(mine) is type(other := others._proxes[i]):
                other.last = mine.last
        for batch, copy in zip(self._batches, others._batches, strict=False):
            if isinstance(copy, batches.NewtonBatch):
                copy.resume(batch.solutions())
        others.prepare(penalty)
        return others

    def curvature(self, direction: Floats, metric: Floats) -> tuple[float, float]:
        """Return the sums of ``d' H d`` and ``metric @ d^2`` over the agents with a dense map.

        Each d is the step that the agent takes along ``direction`` under a much larger penalty.
        That step keeps the agent's equations, so they do not count as infinite curvature. Both
        arguments cover the common entries only.
        """
        mapped = [(batch.members, batch.maps) for batch in self._batches if batch.maps is not None]
        if not mapped:
            return 0.0, 0.0
        members, maps = map(np.concatenate, zip(*mapped, strict=True))
        direction, metric = np.pad([direction, metric], ((0, 0), (0, self.width - metric.size)))
        factor = ADMM.probe_penalty
        blend = np.eye(self.width) + (factor - 1) * maps
        moves = np.zeros((len(maps), self.width))
        with contextlib.suppress(np.linalg.LinAlgError):
            moves = factor * np.linalg.solve(blend, (maps @ direction)[..., None])[..., 0]
        gradients = factor * self._penalty[members] * (direction - moves)
        return float(np.vdot(gradients, moves)), float(np.vdot(moves, metric * moves))

    def errors(self) -> Floats:
        """Return the relative error of each agent's last prox."""
        errors = np.zeros(len(self.problems))
        for batch in self._batches:
            errors[batch.members] = batch.errors
        return errors

    def value_errors(self) -> Floats:
        """Return the error of each cost relative to its penalty, which epigraph variables cause."""
        return self.errors() * [isinstance(problem, LocalProblem) for problem in self.problems]

    def values(self) -> Floats:
        """Return each agent's cost at its last prox."""
        values = np.empty(len(self.problems))
        for batch in self._batches:
            values[batch.members] = batch.values()
        return values

    def solutions(self) -> list[Solution]:
        """Return the whole solutions behind the last prox, or zeros where there never was one."""
        found: dict[int, Solution | None] = {}
        for batch in self._batches:
            found.update(zip(batch.members.tolist(), batch.solutions(), strict=True))
        return [batches.or_zeros(found[i], problem) for i, problem in enumerate(self.problems)]

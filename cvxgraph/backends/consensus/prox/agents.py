"""The agents of one rank, whose proxes are taken together."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.prox.batches import (
    AffineBatch,
    NewtonBatch,
    apply_maps,
    bands_of,
    batches_of,
)
from cvxgraph.backends.consensus.prox.composite import CompositeProblem
from cvxgraph.backends.consensus.prox.conic import IS_THREAD_SAFE, ConicProx, pass_on_interrupt
from cvxgraph.backends.consensus.prox.local import LocalFailure, LocalProblem, Solution
from cvxgraph.backends.consensus.prox.quadratic import QuadraticProx
from cvxgraph.domains.memory import memory_limit
from cvxgraph.runtime import bands, deadline

Problem = LocalProblem | CompositeProblem

_WIDEST = 200  # beyond this a dense matrix costs more than the sparse solve that it replaces
_STIFFER = 100
_CONIC_PASSES = 100  # about how often a conic solver reads an agent's data in one prox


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
        self._proxes = {i: self._prox_of(p) for i, p in enumerate(problems) if _is_conic(p)}
        self._solved: dict[int, Solution] = {}
        self._centres = np.zeros((len(problems), width))
        self.failures: dict[int, LocalFailure] = {}
        self._group()

    def _prox_of(self, problem: Problem) -> QuadraticProx | ConicProx:
        assert isinstance(problem, LocalProblem)
        return QuadraticProx.of(problem) or ConicProx(problem, self._accuracy)

    def _group(self) -> None:
        """Form the batches, and choose the conic problems whose proxes are one product."""
        composite = {i: p for i, p in enumerate(self.problems) if isinstance(p, CompositeProblem)}
        self._batches = batches_of(composite)
        self._affine = [batch for batch in self._batches if isinstance(batch, AffineBatch)]
        quadratic = {i: p for i, p in self._proxes.items() if isinstance(p, QuadraticProx)}
        count, width = len(quadratic) + sum(b.members.size for b in self._affine), self.width
        self.num_general = len(self.problems) - count
        self._mapped = quadratic if fit_densely(len(quadratic), width) else {}
        self._single = [i for i in self._proxes if i not in self._mapped]
        single = [self._proxes[i].problem for i in self._single]
        work = _CONIC_PASSES * sum(p.rows.nnz + p.quadratic.nnz for p in single)
        self._bands = bands_of(len(single), work * IS_THREAD_SAFE)
        self._matrices = np.empty((len(self._mapped), width, width))
        self._shifts = np.empty((len(self._mapped), width))

    def prepare(self, stiffness: Floats) -> None:
        """Fix each agent's row s in ``argmin f(x) + s @ (x - centre)^2 / 2``."""
        self._stiffness = stiffness
        for i, prox in self._proxes.items():
            try:
                prox.prepare(stiffness[i])
            except LocalFailure:  # a singular factor, which the conic solvers regularise
                self._proxes[i] = ConicProx(prox.problem, self._accuracy)
                self._proxes[i].prepare(stiffness[i])
                self._group()
        for slot, quadratic in enumerate(self._mapped.values()):
            self._matrices[slot], self._shifts[slot] = quadratic.affine_map()
        for batch in self._batches:
            batch.prepare(stiffness[batch.members])

    def prox(self, centres: Floats) -> Floats:
        """Raise ``LocalFailure`` if some agents fail. They keep their last solutions."""
        self._centres, self.failures = centres, {}
        x, unsolved = np.empty_like(centres), []
        for batch in self._batches:
            x[batch.members], is_solved = batch.prox(centres[batch.members])
            unsolved += batch.members[~is_solved].tolist()
        if unsolved:
            self._replace(unsolved)
            return self.prox(centres)
        if mapped := list(self._mapped):
            x[mapped] = apply_maps(self._matrices, self._shifts, centres[mapped])

        def solve(first: int, last: int) -> None:
            for i in self._single[first:last]:
                deadline.check()
                try:
                    self._solved[i] = self._proxes[i].solution(centres[i])
                except LocalFailure as failure:
                    self.failures[i] = failure
                else:
                    x[i] = self._solved[i].point[self.problems[i].shared]

        bands.run(solve, self._bands)
        pass_on_interrupt(self._proxes[i] for i in self._single)
        if self.failures:
            raise LocalFailure
        return x

    def _replace(self, unsolved: list[int]) -> None:
        for i, problem in [(i, self._conic_form(i)) for i in unsolved]:
            self.problems[i], self._proxes[i] = problem, self._prox_of(problem)
        self._group()
        self.prepare(self._stiffness)

    def trial(self, stiffness: Floats) -> "Agents":
        """Return agents with the same problems and another stiffness. These are not changed."""
        others = Agents(self.problems, self.width, self._accuracy, self._conic_form)
        for i, mine in self._proxes.items():
            if isinstance(mine, ConicProx) and isinstance(other := others._proxes[i], ConicProx):
                other.last = mine.last
        for batch, twin in zip(self._batches, others._batches, strict=True):
            if isinstance(twin, NewtonBatch):
                twin.resume(batch.solutions())
        others.prepare(stiffness)
        return others

    def curvature(self, direction: Floats, metric: Floats) -> tuple[float, float]:
        """Return the sums of ``d' H d`` and ``metric @ d^2`` over the agents with a dense map.

        Each d is the part of ``direction`` that a much stiffer prox lets through, so that an
        equation does not count as infinite curvature.
        """
        maps = np.concatenate([self._matrices, *(batch.maps for batch in self._affine)])
        members = [*self._mapped, *(i for batch in self._affine for i in batch.members)]
        blend = np.eye(self.width) + (_STIFFER - 1) * maps
        moves = np.zeros((len(maps), self.width))
        with contextlib.suppress(np.linalg.LinAlgError):
            moves = _STIFFER * np.linalg.solve(blend, (maps @ direction)[..., None])[..., 0]
        forces = _STIFFER * self._stiffness[members] * (direction - moves)
        return float(np.vdot(forces, moves)), float(np.vdot(moves, metric * moves))

    def errors(self) -> Floats:
        """Return the relative error of each agent's last prox."""
        errors = self.value_errors()
        for batch in self._batches:
            errors[batch.members] = batch.error
        return errors

    def value_errors(self) -> Floats:
        """Return the share of its penalty by which each cost may be off, through helper columns."""
        errors = np.zeros(len(self.problems))
        errors[list(self._proxes)] = [prox.error for prox in self._proxes.values()]
        return errors

    def values(self) -> Floats:
        """Return each agent's cost at its last prox."""
        values = np.empty(len(self.problems))
        for i, solution in self._conic_solutions().items():
            values[i] = self._proxes[i].problem.value(solution.point)
        for batch in self._batches:
            values[batch.members] = batch.values()
        return values

    def solutions(self) -> list[Solution]:
        """Return the whole solutions behind the last prox, or zeros where there never was one."""
        found = self._conic_solutions()
        for batch in self._batches:
            found.update(zip(batch.members.tolist(), batch.solutions(), strict=True))
        return [_or_zeros(found[i], problem) for i, problem in enumerate(self.problems)]

    def _conic_solutions(self) -> dict[int, Solution]:
        mapped = {i: prox.solution(self._centres[i]) for i, prox in self._mapped.items()}
        both = self._solved | mapped
        return {i: _or_zeros(both.get(i), self.problems[i]) for i in self._proxes}


def fit_densely(count: int, size: int) -> bool:
    """Tell whether so many agents may each hold matrices of this side, with temporary copies."""
    return size <= _WIDEST and (not count or 200.0 * count * size**2 < memory_limit())


def _is_conic(problem: Problem) -> bool:
    return isinstance(problem, LocalProblem)


def _or_zeros(solution: Solution | None, problem: Problem) -> Solution:
    if solution is not None and np.isfinite(solution.point).all():
        return solution
    return Solution(np.zeros(problem.cost.size), np.zeros(problem.num_duals))

"""Batches of agents whose proximal operators are evaluated together, one class for each solver.

    argmin  f(z) + |Ez - v|_S^2 / 2

E picks the shared entries, v is the centre, and the diagonal S is the penalty.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.consensus.prox import newton
from cvxgraph.backends.consensus.prox.composite import CompositeProblem, Functions
from cvxgraph.backends.consensus.prox.conic import IS_THREAD_SAFE, ConicProx, pass_on_interrupt
from cvxgraph.backends.consensus.prox.local import LocalFailure, Solution
from cvxgraph.backends.consensus.prox.quadratic import QuadraticProx
from cvxgraph.backends.consensus.tuning import PROX
from cvxgraph.backends.terms import curves
from cvxgraph.domains.memory import memory_limit
from cvxgraph.runtime import bands, deadline

Candidate = CompositeProblem | QuadraticProx | ConicProx


class Batch(ABC):
    """Row k of every array belongs to agent ``members[k]``.

    ``maps`` holds the linear part of each prox, if that is formed as a matrix. ``errors`` are
    relative to the size of the solutions.
    """

    maps: Floats | None = None
    errors: Any

    def __init__(self, agents: Mapping[int, Any]) -> None:
        self.members, self._agents = np.array(list(agents)), list(agents.values())
        self._centres = np.zeros((len(agents), 1))
        self.failures: dict[int, LocalFailure] = {}

    @classmethod
    @abstractmethod
    def take(cls, candidates: Mapping[int, Candidate]) -> Iterable[Self]:
        """Form batches of the candidates that this solver accepts."""

    @abstractmethod
    def prepare(self, penalty: Floats) -> None: ...

    @abstractmethod
    def prox(self, centres: Floats) -> tuple[Floats, Bools]:
        """Return the shared entries, and which agents found them."""

    @abstractmethod
    def solutions(self) -> list[Solution | None]:
        """Return the points and the duals of the last prox."""

    def values(self) -> Floats:
        pairs = zip(self._agents, self.solutions(), strict=True)
        return np.array([p.problem.value(or_zeros(found, p.problem).point) for p, found in pairs])


class _CompositeBatch(Batch):
    def __init__(self, problems: Mapping[int, CompositeProblem]) -> None:
        super().__init__(problems)
        self._width = self._agents[0].width
        self._costs = np.array([problem.cost for problem in self._agents])
        self._constants = np.array([problem.constant for problem in self._agents])
        count, size = self._costs.shape
        tables = [problem.short_squares for problem in self._agents]
        self._squares = np.zeros((count, max(map(len, tables)), size + 1))
        for slot, table in zip(self._squares, tables, strict=True):
            slot[: len(table)] = table

    @abstractmethod
    def _solved(self) -> tuple[Floats, list[Floats]]: ...

    def solutions(self) -> list[Solution | None]:
        return [Solution(*pair) for pair in zip(*self._solved(), strict=True)]

    def values(self) -> Floats:
        points = self._solved()[0]
        residuals = _times(self._squares[..., :-1], points) + self._squares[..., -1]
        return (residuals**2).sum(axis=1) + (self._costs * points).sum(axis=1) + self._constants


class AffineBatch(_CompositeBatch):
    """Sums of squares under equations, whose prox is affine in v.

    With r = 2 (F z + g), it solves the KKT system in a form that does not square F:

    [[E'SE, F', A'], [F, -I / 2, 0], [A, 0, 0]] [z, r, y] = [E'Sv - c, -g, -b]
    """

    errors = 1e-15

    def __init__(self, problems: Mapping[int, CompositeProblem]) -> None:
        super().__init__(problems)
        self._equations = np.array([problem.rows for problem in self._agents])
        self._centres = np.zeros((self.members.size, self._width))

    @classmethod
    def take(cls, candidates: Mapping[int, Candidate]) -> Iterable[Self]:
        groups: dict[Any, dict[int, CompositeProblem]] = defaultdict(dict)
        for i, problem in candidates.items():
            if isinstance(problem, CompositeProblem) and problem.is_equation.all():
                groups[problem.rows.shape][i] = problem
        for group in groups.values():
            batch = cls(group)
            if regular := {i: group[i] for i in batch.members[batch._are_regular()].tolist()}:
                yield batch if len(regular) == len(group) else cls(regular)

    def _are_regular(self) -> Bools:
        """Tell whose equations are independent, and whose private entries are determined."""
        rows = np.concatenate([self._squares, self._equations], axis=1)[..., :-1]
        rows = _unit_rows(rows.mT).mT  # the units of the entries do not count
        private = _unit_rows(rows)[..., self._width :].mT
        return _are_independent(rows[:, self._squares.shape[1] :]) & _are_independent(private)

    def prepare(self, penalty: Floats) -> None:
        rows = np.concatenate([self._squares, self._equations], axis=1)
        (count, size), shared = self._costs.shape, np.arange(self._width)
        residuals = size + np.arange(self._squares.shape[1])
        matrix = np.zeros((count, size + rows.shape[1], size + rows.shape[1]))
        matrix[:, size:, :size], matrix[:, :size, size:] = rows[..., :-1], rows[..., :-1].mT
        matrix[:, shared, shared], matrix[:, residuals, residuals] = penalty, -0.5
        rhs = np.zeros((*matrix.shape[:2], self._width + 1))
        rhs[:, shared, shared] = penalty
        rhs[..., -1] = -np.concatenate([self._costs, rows[..., -1]], axis=1)
        try:
            inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            inverse = np.full(matrix.shape, np.nan)
        first = inverse @ rhs
        self._whole = first + inverse @ (rhs - matrix @ first)
        self.maps = np.ascontiguousarray(self._whole[:, : self._width, :-1])
        self._shifts = self._whole[:, : self._width, -1].copy()
        self._is_solved: Any = np.isfinite(self._whole).all(axis=(1, 2))

    def prox(self, centres: Floats) -> tuple[Floats, Bools]:
        self._centres = centres
        return _apply_maps(self.maps, self._shifts, centres), self._is_solved

    def _solved(self) -> tuple[Floats, list[Floats]]:
        whole = _times(self._whole[..., :-1], self._centres) + self._whole[..., -1]
        size = self._costs.shape[1]
        return whole[:, :size], list(whole[:, size + self._squares.shape[1] :])


class NewtonBatch(_CompositeBatch):
    """Any composite problems of one size, by the kernel in ``newton``."""

    errors = 10 * newton.ACCURACY

    def __init__(self, problems: Mapping[int, CompositeProblem]) -> None:
        super().__init__(problems)
        (count, size), own = self._costs.shape, self._agents
        table, counts = np.concatenate([p.rows for p in own]), [len(p.rows) for p in own]
        self._tallest = max(counts)
        self._owner, A = np.repeat(np.arange(count), counts), sp.csr_array(table[:, :-1])
        indices = A.indptr.astype(np.uint32), A.indices.astype(np.uint32)
        self._rows = newton.Rows(np.cumsum([0, *counts]), *indices, A.data, table[:, -1].copy())
        columns = A.indices + size * np.repeat(self._owner, np.diff(A.indptr))
        self._matrix = sp.csr_array((A.data, columns, A.indptr), (len(table), count * size))
        self._functions = Functions.joined(problem.functions for problem in own)
        F, g = self._squares[..., :-1], self._squares[..., -1]
        self._quadratic, self._linear = 2 * F.mT @ F, self._costs + 2 * _times(F.mT, g)
        cutoffs = 1.0 * (self._functions.code >= curves.POWER)
        self._iterate = newton.Iterate(
            *(np.zeros((count, size)), cutoffs, np.zeros(len(table))),
            *(np.zeros((count, size, size)), np.zeros(count, bool), np.zeros(count, bool)),
        )

    @classmethod
    def take(cls, candidates: Mapping[int, Candidate]) -> Iterable[Self]:
        groups: dict[int, dict[int, CompositeProblem]] = defaultdict(dict)
        for i, problem in candidates.items():
            if isinstance(problem, CompositeProblem):
                groups[problem.cost.size][i] = problem
        return map(cls, groups.values())

    def resume(self, solutions: list[Any]) -> None:
        self._iterate.points[:] = [solution.point for solution in solutions]
        self._iterate.duals[:] = np.concatenate([solution.duals for solution in solutions])

    def prepare(self, penalty: Floats) -> None:
        """Scale each private entry and each row by the penalties of the entries that it meets."""
        squares, diagonal = self._matrix.power(2), np.arange(self._costs.shape[1])
        scales = self._quadratic[:, diagonal, diagonal].copy()
        scales[:, : self._width] += penalty
        while not scales.all():
            sigma = _reciprocal(squares @ _reciprocal(scales).ravel())
            reached = np.where(scales > 0, 0.0, (sigma @ squares).reshape(scales.shape))
            rest = (scales == 0) * penalty.mean(axis=1, keepdims=True)
            if not (rest > 0).any():
                break
            scales += reached if (reached > 0).any() else rest
        sigma = newton.GAIN * _reciprocal(squares @ _reciprocal(scales).ravel())
        proximal, hessians = scales / newton.GAIN, self._quadratic.copy()
        proximal[:, : self._width] = penalty
        hessians[:, diagonal, diagonal] += proximal
        sigma[self._functions.code > curves.POS] = 0
        self._subproblems = newton.Subproblems(self._linear, hessians, proximal, scales, sigma)
        self._iterate.is_factored[:] = False

    def prox(self, centres: Floats) -> tuple[Floats, Bools]:
        iterate, targets = self._iterate, self._iterate.points.copy()
        targets[:, : self._width] = centres
        data = targets, self._width, self._rows, self._functions, self._subproblems

        def solve(first: int, last: int) -> None:
            work = newton.Work.of(targets.shape[1], self._tallest)
            newton.proxes(first, last, *data, iterate, work)

        work = PROX.newton_passes * (self._matrix.nnz + self._quadratic.size)
        bands.run(solve, _bands_of(self.members.size, work))
        return iterate.points[:, : self._width].copy(), iterate.is_solved

    def _solved(self) -> tuple[Floats, list[Floats]]:
        duals = np.split(self._iterate.duals.copy(), self._rows.first[1:-1])
        return self._iterate.points.copy(), duals

    def values(self) -> Floats:
        v = self._matrix @ self._iterate.points.ravel() + self._rows.offset
        values = self._functions.derivative(v, 0)
        return super().values() + np.bincount(self._owner, values, self.members.size)


class MappedBatch(Batch):
    """Compiled quadratic problems, whose proxes are formed as dense affine maps."""

    errors = QuadraticProx.error

    @classmethod
    def take(cls, candidates: Mapping[int, Candidate]) -> Iterable[Self]:
        group = {i: prox for i, prox in candidates.items() if isinstance(prox, QuadraticProx)}
        if group and fit_densely(len(group), next(iter(group.values())).problem.shared.size):
            yield cls(group)

    def prepare(self, penalty: Floats) -> None:
        pairs = [prox.affine_map() for prox in self._agents]
        self.maps, self._shifts = map(np.array, zip(*pairs, strict=True))

    def prox(self, centres: Floats) -> tuple[Floats, Bools]:
        self._centres = centres
        return _apply_maps(self.maps, self._shifts, centres), np.ones(len(centres), bool)

    def solutions(self) -> list[Solution | None]:
        return [prox.solution(v) for prox, v in zip(self._agents, self._centres, strict=True)]


class SerialBatch(Batch):
    """Any compiled problems, each by a solver of its own. One that fails keeps its last point."""

    @classmethod
    def take(cls, candidates: Mapping[int, Candidate]) -> Iterable[Self]:
        return [cls(candidates)] if candidates else []

    @property
    def errors(self) -> list[float]:
        return [prox.error for prox in self._agents]

    def prepare(self, penalty: Floats) -> None:
        entries = sum(p.problem.rows.nnz + p.problem.quadratic.nnz for p in self._agents)
        self._bands = _bands_of(len(self._agents), PROX.conic_passes * entries * IS_THREAD_SAFE)

    def prox(self, centres: Floats) -> tuple[Floats, Bools]:
        x, self.failures = np.empty_like(centres), {}

        def solve(first: int, last: int) -> None:
            for k, prox in enumerate(self._agents[first:last], first):
                deadline.check()
                try:
                    x[k] = prox.solution(centres[k]).point[prox.problem.shared]
                except LocalFailure as failure:
                    self.failures[int(self.members[k])] = failure

        bands.run(solve, self._bands)
        pass_on_interrupt(self._agents)
        if self.failures:
            raise LocalFailure
        return x, np.ones(len(x), bool)

    def solutions(self) -> list[Solution | None]:
        return [prox.last for prox in self._agents]


def fit_densely(count: int, size: int) -> bool:
    """Tell whether so many agents may each hold matrices of this side, with temporary copies."""
    return size <= PROX.dense_entries and 200.0 * count * size**2 < memory_limit()


def or_zeros(solution: Solution | None, problem: Any) -> Solution:
    if solution is not None and np.isfinite(solution.point).all():
        return solution
    return Solution(np.zeros(problem.cost.size), np.zeros(problem.num_duals))


def _bands_of(count: int, work: int) -> list[bands.Band]:
    """Cut agents into bands that each pay for a thread. All together read ``work`` numbers."""
    return bands.cut(0, count, 1 + bands.LIGHT * count // max(work, 1))


def _apply_maps(matrices: Any, shifts: Floats, centres: Floats) -> Floats:
    x = shifts.copy()

    def add(first: int, last: int) -> None:
        x[first:last] += _times(matrices[first:last], centres[first:last])

    bands.run(add, _bands_of(len(x), matrices.size))
    return x


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def _unit_rows(matrices: Floats) -> Floats:
    return matrices * _reciprocal(np.linalg.norm(matrices, axis=2, keepdims=True))


def _are_independent(matrices: Floats) -> Bools:
    count, rows, columns = matrices.shape
    if not 0 < rows <= columns:
        return np.full(count, not rows)
    return np.linalg.svd(_unit_rows(matrices), compute_uv=False)[:, -1] > PROX.independence

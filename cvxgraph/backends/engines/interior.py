"""Path following on the homogeneous self-dual embedding of

    minimise c @ z   subject to   s = G z + h,  s in the cones, and 0 on the leading rows.

Each step factors one Newton system and solves it for a prediction, a centring, and a third-order
adjustment of each. It then goes as far along their curve as keeps every cone near the central
path. Only the primal barriers are needed.

Source: Coey, Kapelevich and Vielma, "Performance enhancements for a generic conic interior point
algorithm"; the third derivatives are taken by differences here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.cones.barriers import Local
from cvxgraph.backends.cones.program import ConicProgram
from cvxgraph.linalg.saddle import SaddleSolver, block_diagonal


@dataclass(frozen=True)
class _Tuning:
    # When to give up: more patience proves a few more problems, and wastes time on the others.
    max_steps: int = 150
    most_centring_steps: int = 6  # in a row
    least_mu: float = 1e-22  # relative to the first
    # A wider neighbourhood of the central path and a finer line search allow longer steps, but
    # each trial costs an evaluation of the barriers.
    neighbourhood: float = 0.98
    step_lengths: tuple[float, ...] = (0.99, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2, 0.1, 0.03, 0)
    # For the third derivatives, in the barrier's own norm. It trades truncation for rounding.
    difference_step: float = 0.1
    # Iterative refinement trades solves for the accuracy of a certificate.
    refinements: int = 3
    refinement_tol: float = 1e-7


_TUNING = _Tuning()


class Solution:
    """A point and multipliers, each moved onto its equations by the least step in the local norm.

    ``progress`` is about the relative gap that is left.
    """

    def __init__(self, newton: "_Newton", progress: float) -> None:
        self._newton, self.progress = newton, progress

    @cached_property
    def point(self) -> Floats:
        return self._newton.feasible_point()

    @cached_property
    def duals(self) -> Floats:
        return self._newton.feasible_duals()


class _State(NamedTuple):
    """A point or a direction. The last entry of ``s`` is tau, and that of ``y`` is kappa."""

    z: Floats
    s: Floats
    y: Floats

    def plus(self, *steps: tuple[float, "_State"]) -> "_State":
        return _State(*(own + sum(a * d[k] for a, d in steps) for k, own in enumerate(self)))


def iterates(program: ConicProgram) -> Iterator[Solution]:
    """Yield a solution after each step, until rounding errors take over."""
    sizes = abs(program.rows) @ program.sizes + np.abs(program.offset)
    sizes[sizes == 0] = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    s, degree = np.r_[np.zeros(sizes.size), 1.0], 1 + sum(c.degree for c, _ in program.cones)
    for cone, rows in program.cones:
        s[rows] = cone.centre(sizes[rows])
    # Multipliers that start above their optimal values make the points feasible early.
    first = mu = 10 * (np.abs(program.cost) @ program.sizes or 1.0)
    if (local := _local(program, s)) is None:
        return
    here = _State(np.zeros(program.cost.size), s, -mu * _gradient(program, local, s))
    solver, idle = SaddleSolver(), 0
    for _ in range(_TUNING.max_steps):
        newton = _Newton(program, here, local, mu, solver)
        yield Solution(newton, mu * degree / first)

        centring = newton.direction(-here.y - mu * _gradient(program, local, here.s))
        prediction = newton.direction(-here.y, 1.0)
        centring_bend = newton.direction(newton.third_order(centring.s))
        prediction_bend = newton.direction(
            newton.third_order(prediction.s) + newton.hessian(prediction.s)
        )
        for a in _TUNING.step_lengths:
            steps = (a, prediction), (a * a, prediction_bend), (1 - a, centring)
            trial = here.plus(*steps, ((1 - a) ** 2, centring_bend))
            if (found := _if_central(program, trial, degree)) is not None:
                break
        else:
            for a in (1.0, 0.5, 0.2):
                if found := _if_central(program, trial := here.plus((a, centring)), degree):
                    break
        idle = idle + 1 if found is None or found[1] > 0.95 * mu else 0
        if found is None or idle > _TUNING.most_centring_steps or mu < _TUNING.least_mu * first:
            return
        here, (local, mu) = trial, found


def _local(program: ConicProgram, s: Floats) -> list[Local] | None:
    found = []
    for cone, rows in program.cones:
        if not s[-1] > 0 or (local := cone.at(s[rows])) is None:
            return None
        found.append(local)
    return found


def _gradient(program: ConicProgram, local: list[Local], s: Floats) -> Floats:
    return np.concatenate([np.zeros(program.zeros), *(own.gradient for own in local), [-1 / s[-1]]])


def _if_central(program: ConicProgram, at: _State, degree: int) -> tuple[list[Local], float] | None:
    mu = float(at.s @ at.y) / degree
    if not (mu > 0 and abs(at.s[-1] * at.y[-1] / mu - 1) < _TUNING.neighbourhood):
        return None
    found = []
    for cone, rows in program.cones:
        if (local := cone.at(at.s[rows])) is None:
            return None
        if (
            not local.dual_squares(at.y[rows] / mu + local.gradient).max()
            < _TUNING.neighbourhood**2
        ):
            return None
        found.append(local)
    return (found, mu) if at.s[-1] > 0 else None


class _Newton:
    """The Newton system at one point. H stands for mu times the barriers' Hessian."""

    def __init__(
        self,
        program: ConicProgram,
        here: _State,
        local: list[Local],
        mu: float,
        solver: SaddleSolver,
    ) -> None:
        self._program, self._here, self._local, self._mu = program, here, local, mu
        self._roots = [own.root() for own in local]
        zeros, pairs = program.zeros, list(zip(local, program.cones, strict=True))
        self._rotations = [(own.rotation, rows) for own, (_, rows) in pairs if own.rotation]
        self._root = mu**0.5 * block_diagonal([sp.csr_array((0, zeros)), *self._roots])
        self._adjoint, self._transposed, turned = self._root.T, program.rows.T, program.rows
        if self._rotations:
            blocks = [
                own.rotation.of_rows(turned[rows]) if own.rotation else turned[rows]
                for own, (_, rows) in pairs
            ]
            turned = sp.vstack([turned[:zeros], *blocks], format="csr")
        self._solve = solver.factor(self._root @ turned, program.rows[:zeros])
        z, (tau, kappa), y = here.z, (here.s[-1], here.y[-1]), here.y[:-1]
        # Measured from the point itself, the offset is small where H is large.
        self._offset = program.rows @ z / tau + program.offset
        self._primal = tau * self._offset - here.s[:-1]
        self._dual = self._transposed @ y - tau * program.cost
        self._gap = -program.cost @ z - program.offset @ y - kappa
        self._response = self._solved(program.cost, np.zeros(y.size), self._offset)

    def feasible_point(self) -> Floats:
        here, zeros = self._here, np.zeros(self._primal.size)
        return (here.z + self._solved(0 * here.z, zeros, self._primal).z) / here.s[-1]

    def feasible_duals(self) -> Floats:
        here, zeros = self._here, np.zeros(self._primal.size)
        return (here.y[:-1] + self._solved(-self._dual, zeros, zeros).y) / here.s[-1]

    def hessian(self, step: Floats) -> Floats:
        return np.r_[self._curved(step[:-1]), self._mu * step[-1] / self._here.s[-1] ** 2]

    def _curved(self, step: Floats) -> Floats:
        step = step.copy()
        for rotation, rows in self._rotations:
            step[rows] = rotation(step[rows])
        out = self._adjoint @ (self._root @ step)
        for rotation, rows in self._rotations:
            out[rows] = rotation(out[rows], back=True)
        return out

    def third_order(self, step: Floats) -> Floats:
        """Return minus half of mu times the third derivative, twice along the step."""
        s, out = self._here.s, np.zeros(step.size)
        out[-1] = self._mu * step[-1] ** 2 / s[-1] ** 3
        for root, own, (cone, rows) in zip(
            self._roots, self._local, self._program.cones, strict=True
        ):
            move = step[rows] if own.rotation is None else own.rotation(step[rows])
            length = _TUNING.difference_step / max(np.abs(root @ move).max(), 1e-3)
            ahead, behind = (cone.at(s[rows] + a * step[rows]) for a in (length, -length))
            if ahead is not None and behind is not None:
                second = ahead.gradient + behind.gradient - 2 * own.gradient
                out[rows] = -self._mu * second / (2 * length**2)
        return out

    def direction(self, target: Floats, share: float = 0.0) -> _State:
        """Solve dy + H ds = target, and cancel this share of the linear residuals."""
        cost, here, tau = self._program.cost, self._here, self._here.s[-1]
        own = self._solved(-share * self._dual, target[:-1], share * self._primal)
        stiffness = self._mu / tau**2
        wanted = -share * (self._gap - here.z @ self._dual / tau) + target[-1]
        rate = stiffness - cost @ self._response.z - self._offset @ self._response.y
        rise = (wanted + cost @ own.z + self._offset @ own.y) / rate
        z, s, y = own.plus((rise, self._response))
        return _State(
            z + rise / tau * here.z, np.r_[s, rise], np.r_[y, target[-1] - stiffness * rise]
        )

    def _solved(self, force: Floats, target: Floats, shift: Floats) -> _State:
        """Solve G' y = force and y + H s = target, for s = G z + shift."""
        rows, zeros = self._program.rows, self._program.zeros
        z, s, y = np.zeros(force.size), shift.copy(), target - self._curved(shift)
        for _ in range(1 + _TUNING.refinements):
            move, y_of_zeros = self._solve(self._transposed @ y - force, -s[:zeros])
            change = rows @ move
            z, s, y = z + move, s + change, y - self._curved(change)
            y[:zeros] -= y_of_zeros
            if (np.abs(move) <= _TUNING.refinement_tol * (np.abs(z) + np.abs(self._here.z))).all():
                break
        s[:zeros] = 0
        return _State(z, s, y)

"""A primal-dual interior point method for the extreme eigenvalues of small graphs.

    maximise  coefficients @ t - cost @ x   subject to  +-L(x) + (shift - t) J >= 0  and linear rows

J is the centring matrix, and both lack the last node. Each edge adds a matrix of rank one, so the
Newton system of the HKM direction is the entrywise product of two Gram matrices. Multiple
eigenvalues do not slow it. See Helmberg, Rendl, Vanderbei and Wolkowicz (1996).

The barrier gives the linear rows a small weight, so that a bound on every edge does not make the
central path longer than the matrices' sides do.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.loop import Loop, Stage
from cvxgraph.backends.problem import guess
from cvxgraph.backends.spectral.bounds.certifier import Certifier
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals
from cvxgraph.backends.spectral.engines.base import Start
from cvxgraph.backends.spectral.engines.inequality import FactoredDual, Inequality, Levels, cuts_of
from cvxgraph.backends.spectral.engines.scenarios import LinearForm, WorkingSet
from cvxgraph.backends.spectral.model.instance import SpectralInstance, linear_rows
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.dense_newton import NewtonSystem


@dataclass(frozen=True)
class Tuning:
    most_nodes: int = 800  # beyond these two sizes, dense matrices lose to first-order steps
    most_columns: int = 4000
    gradient_work: float = 1.2e8  # of an iteration, for each gradient step that is tried first
    max_steps: int = 60  # more seldom help, and keep the next engine waiting
    centring: float = 0.2  # the centre's share in a start; more is safer, but further from a guess
    overshoot: float = 3.0  # of the first duals; too small ones cost far more steps than too large
    rows_share: float = 0.5  # the rows' weight over the matrices'; less lets a bound block steps
    to_boundary: float = 0.95  # of the longest step; more gains more now, but loses centrality
    correctors: int = 2  # each may lengthen a step; twice as many where the factor costs far more
    long_enough: float = 0.76  # a step that needs no corrector; more saves steps, but costs solves
    rough_gap: float = 5e-4  # relative; down to here, single precision is quicker and will do
    backtrack: float = 0.7  # these two trade a step's length against trial factorisations
    bisections: int = 2
    # A proof costs about a step. Each iterate gets one from this many times tol, and before that
    # every so many do, for a solve that is cut short.
    prove_from: float = 2
    prove_every: int = 8


TUNING = Tuning()

# From a gap to aim at, the last direction, and the share of its second order to correct for.
_Direction = Callable[[float, "_State | None", float], "_State"]


class _State(NamedTuple):
    """A point or a direction. ``z`` is x, and then each t that has no epigraph variable.

    Each inequality has a slack among the ``matrices``, and a dual matrix among the ``duals``.
    """

    z: Floats
    slack: Floats
    matrices: list[Floats]
    prices: Floats
    duals: list[Floats]
    equality_prices: Floats

    def moved(self, step: "_State", primal_step: float, dual_step: float) -> "_State":
        return _State(
            self.z + primal_step * step.z,
            self.slack + primal_step * step.slack,
            [a + primal_step * b for a, b in zip(self.matrices, step.matrices, strict=True)],
            self.prices + dual_step * step.prices,
            [a + dual_step * b for a, b in zip(self.duals, step.duals, strict=True)],
            self.equality_prices + dual_step * step.equality_prices,
        )

    @property
    def gap(self) -> float:
        return float(self.slack @ self.prices + sum(map(np.vdot, self.matrices, self.duals)))


def accepts(instance: SpectralInstance) -> bool:
    """Beside linear rows, it takes polyhedral terms of the spectral terms' values."""
    rest, spectral_terms = instance.rest, instance.spectral_terms
    equalities = sum(term.equal.sum() for term in rest.terms if isinstance(term, LinearRows))
    is_small = all(
        q.function.inequalities is not None
        and q.size <= TUNING.most_nodes
        and max(q.weights.sparse.nnz, rest.size, equalities) <= TUNING.most_columns
        for q in spectral_terms
    )
    epigraphs = [q.epigraph for q in spectral_terms if q.epigraph is not None]
    others = [term.rows.sparse for term in rest.terms if not isinstance(term, LinearRows)]
    if not is_small or not all(np.isin(rows.indices, epigraphs).any() for rows in others):
        return False
    form = LinearForm(instance, np.ones(rest.size))
    return form.is_linear and form.instance.rest.size <= TUNING.most_columns


def cost(instance: SpectralInstance) -> float:
    """Return the work of one iteration, as the gradient steps that are worth trying first."""
    work = instance.rest.size**3 / 3 + 30 * sum(q.size**3 for q in instance.spectral_terms)
    return work / TUNING.gradient_work / len(instance.spectral_terms)


def stage(instance: SpectralInstance, loop: Loop, start: Start) -> Stage:
    """Follow the central path from near the best point so far, anew for each working set."""
    certifier, working = start.certifier, None
    while True:
        best = certifier.incumbent.best
        near = None if best is None else best.x + TUNING.centring * (start.centre - best.x)
        x, samples = start._replace(guess=near).sampled()
        for term, sample in zip(instance.spectral_terms, samples, strict=True):
            if term.epigraph is not None:
                x[term.epigraph] = term.function.sign * sample.value
        if working is None:
            certifier.offer_caps(x, samples)
            working = WorkingSet(instance, x, samples)
        held = working.is_held.copy()
        values = [sample.value for sample in compress(samples, held)]
        yield from _follow(working, loop, certifier, x, values)
        if held.all():
            return
        if (held == working.is_held).all():  # the relaxation may be unbounded
            working.is_held[:] = True


def _follow(
    working: WorkingSet, loop: Loop, certifier: Certifier, x: Floats, values: list[float]
) -> Stage:
    """End early if the working set has had to grow."""
    instance = working.instance
    form = LinearForm(instance, np.abs(x) + (0.01 * np.abs(x).mean() or 1.0))
    program, gap, pending = _Program(form.instance), math.inf, None

    def certify(here: _State) -> Floats:
        point = guess.nearest(instance.rest.polytope, here.z[: x.size])
        cuts, duals = program.certificate(here)
        duals = duals._replace(terms=form.term_duals(duals.terms))
        certifier.certify(point, *working.certificate(cuts, duals))
        return point

    for pending in _iterates(program, x, values, form.sizes):
        value = program.gain @ pending.z + instance.rest.constant
        previous, gap = gap, pending.gap
        is_near = gap <= TUNING.prove_from * loop.monitor.options.tol * abs(value)
        is_due = is_near or gap > previous  # a gap that grows may mean that there is no optimum
        if loop.count() or is_due or loop.is_watched or not loop.iteration % TUNING.prove_every:
            point, pending = certify(pending), None
            yield
            latest = certifier.incumbent.latest
            if is_near and latest is not None and working.grow(point, latest.x):
                return
    if pending is not None:
        certify(pending)
        yield


def _iterates(
    program: "_Program", x: Floats, values: list[float], sizes: Floats
) -> Iterator[_State]:
    """Start at x, where the spectral terms have these values. End when rounding takes over."""
    with contextlib.suppress(np.linalg.LinAlgError):
        here = program.start(x, values, sizes)
        for _ in range(TUNING.max_steps):
            here = _step(here, program.newton(here), program.correctors)
            if not abs(here.gap) + np.abs(here.z).max() < 1e100:
                return
            yield here


def _step(here: _State, direction: _Direction, correctors: int) -> _State:
    """Predict, and correct for as long as that lengthens the step."""
    step, gap = direction(0.0, None, 0.0), here.gap
    longer = _lengths(here, step, 1.0, 0.5)
    target = gap * min(max(here.moved(step, *longer).gap / gap, 0.2), 1) ** 4
    lengths = 0.0, 0.0
    for _ in range(correctors):
        # A short step meets only a part of the second order, and all of it would overcorrect.
        trial = direction(target, step, math.prod(longer) ** 0.25)
        longer = _lengths(here, trial, TUNING.to_boundary, TUNING.backtrack)
        if sum(longer) <= sum(lengths):
            break
        step, lengths = trial, longer
        if min(lengths) >= TUNING.long_enough:
            break
    if not any(lengths):
        raise np.linalg.LinAlgError("no step stays inside the cones")
    return here.moved(step, *lengths)


class _Program:
    def __init__(self, instance: SpectralInstance) -> None:
        self._instance, rest, polytope = instance, instance.rest, instance.rest.polytope
        self._levels = columns, signs, self.gain, sides, self._caps = Levels.of(instance)
        self._blocks = [
            (index, Inequality(term, *side, columns[index], signs[index]))
            for index, term in enumerate(instance.spectral_terms)
            for side in sides[index]
        ]

        size = self.gain.size
        rows, limits, equal = linear_rows(rest)
        rows.resize(rows.shape[0], size)
        self._ends = np.cumsum([polytope.limits.size, *(other.rows.size for other in rest.terms)])
        fixed, capped = polytope.lower == polytope.upper, np.isfinite(self._caps)
        above = np.flatnonzero(np.isfinite(polytope.upper))
        below = np.flatnonzero(np.isfinite(polytope.lower) & ~fixed)
        held = np.r_[columns[capped], above, below]
        rates = np.r_[signs[capped], np.ones(above.size), -np.ones(below.size)]
        bounds = sp.csr_array((rates, held, np.arange(held.size + 1)), shape=(held.size, size))
        rows = sp.csr_array(sp.vstack([rows, bounds]))
        limits = np.r_[limits, self._caps[capped], polytope.upper[above], -polytope.lower[below]]
        self._equal = np.r_[equal, np.zeros(capped.sum(), bool), fixed[above], fixed[below]]
        self._rows, self._limits = rows[~self._equal], limits[~self._equal]
        self._columns = sp.csr_array(self._rows.T)
        self._equalities, self._targets = rows[self._equal], limits[self._equal]
        self._system = NewtonSystem(self._rows, self._equalities)
        degree = sum(block.side for _, block in self._blocks)
        self._row_weight = min(TUNING.rows_share * degree / max(self._limits.size, 1), 1.0)
        self._degree = degree + self._row_weight * self._limits.size
        is_factor_dear = size**3 / 3 > 20 * sum(block.side**3 for _, block in self._blocks)
        self.correctors = TUNING.correctors * (1 + is_factor_dear)

    def start(self, x: Floats, values: list[float], sizes: Floats) -> _State:
        """Return a point that is centred, but need not meet the linear rows.

        ``sizes`` are the magnitudes of the columns that a linear form has added to x.
        """
        x, helpers = np.r_[x, 0 * sizes], slice(x.size, x.size + sizes.size)
        z = np.r_[x, np.zeros(self.gain.size - x.size)]
        levels = zip(self._instance.spectral_terms, *self._levels[:2], values, strict=True)
        for term, column, sign, value in levels:
            room = abs(value) / 2
            if term.function.is_signed:  # its value may be near 0 by chance
                room = (
                    max(room, 0.1 * np.abs(term.weights(x)).sum() / term.nodes.finite.sum()) or 1.0
                )
            z[column] = sign * (value - room)
        typical = np.abs(z) + 0.01 * np.abs(z).mean()
        typical[helpers] += sizes
        slack = np.maximum(self._limits - self._rows @ z, 0.3 * (abs(self._rows) @ typical))
        slack = np.where(slack > 0, slack, 1.0)
        matrices = [block.constant + block.apply(z) for _, block in self._blocks]
        # The traces of a term's dual matrices add up to its multiplier, so aim a little too high.
        inverses, traces = [_inverse(matrix) for matrix in matrices], np.zeros(len(values))
        for (index, block), inverse in zip(self._blocks, inverses, strict=True):
            traces[index] += block.trace(inverse)
        sizes = np.maximum(typical[self._levels.columns], np.abs(values))
        level = TUNING.overshoot * (np.abs(self.gain) @ typical or 1) / (sizes * traces).min()
        prices, duals = self._row_weight * level / slack, [level * each for each in inverses]
        return _State(z, slack, matrices, prices, duals, np.zeros(self._targets.size))

    def newton(self, here: _State) -> _Direction:
        blocks, stiffness = [block for _, block in self._blocks], here.prices / here.slack
        inverses = [_inverse(matrix) for matrix in here.matrices]

        is_far = here.gap > TUNING.rough_gap * (np.abs(self.gain) @ np.abs(here.z))

        def add_blocks(hessian: Floats) -> None:
            for block, dual, inverse in zip(blocks, here.duals, inverses, strict=True):
                block.add_hessian(dual, inverse, hessian)

        solve = self._system.factor(add_blocks, stiffness, may_be_rough=is_far)
        miss = self._limits - self._rows @ here.z - here.slack
        equality_miss = self._targets - self._equalities @ here.z
        turns = list(inverses)  # the last direction's matrices, each times its inverse

        def direction(gap: float, guess: _State | None, share: float) -> _State:
            target = gap / self._degree
            duals = [target * inverse for inverse in inverses]
            prices = self._row_weight * target / here.slack
            if guess is not None:
                for k, dual in enumerate(duals):
                    dual -= share * (guess.duals[k] @ turns[k])
                prices -= share * guess.prices * guess.slack / here.slack
            force = self.gain - self._columns @ (prices - stiffness * miss)
            for block, dual in zip(blocks, duals, strict=True):
                force += block.adjoint(dual, force.size)
            z, equality_prices = solve(force, equality_miss)
            slack, matrices = miss - self._rows @ z, [block.apply(z) for block in blocks]
            for k, dual in enumerate(duals):
                turns[k] = matrices[k] @ inverses[k]
                dual -= here.duals[k] @ turns[k]
                duals[k] = (dual + dual.T) / 2 - here.duals[k]
            prices -= stiffness * slack + here.prices
            equality_prices -= here.equality_prices
            return _State(z, slack, matrices, prices, duals, equality_prices)

        return direction

    def certificate(self, here: _State) -> tuple[list[Cut], SpectralDuals]:
        prices = np.empty(self._equal.size)
        prices[self._equal], prices[~self._equal] = here.equality_prices, here.prices
        budgets, *terms, of_bounds = np.split(prices, self._ends)
        at_caps, capped = np.zeros(self._caps.size), np.isfinite(self._caps)
        at_caps[capped] = of_bounds[: capped.sum()]
        pairs = zip(self._blocks, here.duals, strict=True)
        duals = [FactoredDual(owner, b.sign, b.shift, b.factor(y)) for (owner, b), y in pairs]
        cuts, epigraphs = cuts_of(self._instance, duals, at_caps)
        return cuts, SpectralDuals(budgets, terms, epigraphs)


def _inverse(matrix: Floats) -> Floats:
    cholesky, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a matrix has left its cone")
    factor = lapack.dtrtri(cholesky, lower=True, overwrite_c=True)[0]
    return factor.T @ factor


def _lengths(here: _State, step: _State, share: float, shrink: float) -> tuple[float, float]:
    """Return the primal and the dual step that go about this share of the way to the boundary."""
    return (
        share * _longest(here.slack, step.slack, here.matrices, step.matrices, 1 / share, shrink),
        share * _longest(here.prices, step.prices, here.duals, step.duals, 1 / share, shrink),
    )


def _longest(
    vector: Floats,
    change: Floats,
    matrices: list[Floats],
    turns: list[Floats],
    most: float,
    shrink: float,
) -> float:
    """A few trial factors cost far less than the eigenvalue that gives the exact length."""

    def is_inside(length: float) -> bool:
        trials = (matrix + length * turn for matrix, turn in zip(matrices, turns, strict=True))
        return not any(lapack.dpotrf(t.T, True, clean=False, overwrite_a=True)[1] for t in trials)

    low = high = 1 / max(1 / most, -(change / vector).min(initial=0))
    while not is_inside(low):
        if low < 1e-6:
            return 0.0
        low, high = low * shrink, low
    for _ in range(TUNING.bisections if low < high else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if is_inside(middle) else (low, middle)
    return low

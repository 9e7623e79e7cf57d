"""Extreme eigenvalues of large graphs, by the proximal point method with duals of low rank.

    maximise  coefficients @ t - cost @ x - sum of g(v)
    subject to  +-L(x) + (shift - t) J >= 0,   v = A x + b,   x in the polytope

Each inequality's dual is V V', for a V of few columns. With a proximal term on x, t and v, the
maximum over those is a projection, and is smooth in V and in the terms' multipliers. L-BFGS
minimises it, at a cost of edges times columns a step. See Burer and Monteiro (2003).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lobpcg

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.problem.outcome import Point
from cvxgraph.backends.spectral.bounds import dual_repair
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals, lagrangian
from cvxgraph.backends.spectral.engines.base import Start
from cvxgraph.backends.spectral.engines.inequality import FactoredDual, Levels, cuts_of
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.backends.spectral.oracles.smoothing import squared_differences
from cvxgraph.linalg import centred
from cvxgraph.linalg.laplacian import Factor, Pattern
from cvxgraph.linalg.lbfgs import descend
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.runtime import deadline
from cvxgraph.runtime.silence import ignoring_warnings


@dataclass(frozen=True)
class Tuning:
    fewest_nodes: int = 40  # below this, dense eigenvectors are as cheap
    # Columns of V at first, and the fewest new directions to look for. More reach the optimal rank
    # sooner, and make each evaluation dearer.
    first_rank: int = 12
    spare: int = 6
    in_use: float = 1e-7  # of a term's multiplier: a column with a smaller square is dropped
    lbfgs_steps: int = 60  # these two trade the accuracy of a proximal step against its time
    lobpcg_steps: int = 20
    # The proximal step size, as the relative move that a unit relative gain brings. A longer one
    # lowers the bound sooner, but leaves L-BFGS further from its solution.
    first_step: float = 5.0
    least_step: float = 1.0
    most_step: float = 1e3
    level_step: float = 0.1  # the share of it that each t takes


TUNING = Tuning()


def accepts(instance: SpectralInstance) -> bool:
    functions = [term.function for term in instance.spectral_terms]
    return (
        all(function.inequalities is not None for function in functions)
        and any(function.is_signed for function in functions)
        and max(term.size for term in instance.spectral_terms) >= TUNING.fewest_nodes
    )


def stage(instance: SpectralInstance, loop: Loop, start: Start) -> Stage:
    certifier, (x, samples) = start.certifier, start.sampled(roughly=True)
    certifier.offer_caps(x, samples)
    certifier.incumbent.offer(x.copy(), [])
    method = BurerMonteiro(instance, x, [sample.value for sample in samples])
    while True:
        x, cuts, duals = method.step(loop.must_stop)
        require_finite(x, *(cut.slope for cut in cuts))
        dual = lagrangian(instance, x, cuts, duals).estimate()
        terms = dual_repair.repaired_rows(instance, dual)
        loop.count()
        certifier.certify(x, cuts, duals._replace(prices=dual.prices, terms=terms))
        yield
        assert certifier.incumbent.latest is not None
        method.adapt(certifier.incumbent.latest, dual.bound)


class _Graph:
    """Products with one spectral term's Laplacians."""

    def __init__(self, term: SpectralTerm) -> None:
        self.term, self.nodes, size = term, term.nodes, term.size
        self.pattern, entries = Pattern(*term.graph, term.masses), centred.entries(*term.graph)
        keys, slots = np.unique(entries.row, return_inverse=True)
        rates = entries.data * self.nodes.scale[np.array(np.divmod(entries.row, size))].prod(axis=0)
        self._entries = sp.csr_array((rates, (slots, entries.col)), (keys.size, term.tail.size))
        self._matrix = sp.csr_array((np.ones(keys.size), np.divmod(keys, size)), shape=(size, size))

    def laplacian(self, weights: Floats) -> sp.csr_array:
        self._matrix.data = self._entries @ weights
        return self._matrix

    def preconditioner(self, weights: Floats, stiffness: Floats) -> Callable[[Floats], Floats]:
        """The bottom of a spectrum has smooth eigenvectors, which a Laplacian's factor finds."""
        sizes, rank, deflated = np.abs(weights) + stiffness, self.pattern.rank, self.nodes.deflated
        sizes += 0.01 * sizes.mean() or 1.0
        if weights.sum() > 0 and self.pattern.components(sizes)[0] == 1:
            cholesky, order = Factor(self.pattern, sizes), np.argsort(rank)
            return lambda factor: cholesky.inverse_times(deflated(factor)[order])[rank]
        degrees = centred.degrees(*self.term.graph, sizes) + sizes.mean()
        inverses = (self.nodes.finite / degrees)[:, None]
        return lambda factor: deflated(factor * inverses)

    def slopes(self, factor: Floats) -> Floats:
        return squared_differences(self.term.tail, self.term.head, self.nodes.potentials(factor))


class BurerMonteiro:
    """z is x, followed by each t that has no epigraph variable."""

    def __init__(self, instance: SpectralInstance, x: Floats, values: list[float]) -> None:
        self._instance, self._rng, rest = instance, np.random.default_rng(0), instance.rest
        self._levels = levels = Levels.of(instance)
        self._graphs = [_Graph(term) for term in instance.spectral_terms]
        self._z = np.r_[x, np.zeros(levels.gain.size - x.size)]
        self._z[levels.columns] = levels.signs * values
        self._amounts = np.abs(levels.gain[levels.columns])
        self._amounts[self._amounts == 0] = np.abs(levels.gain) @ np.abs(self._z) or 1.0
        self._sides = []
        for index, (graph, sides) in enumerate(zip(self._graphs, levels.sides, strict=True)):
            trace = self._amounts[index] / len(sides)
            for sign, shift in sides:
                factor = self._noise(graph, TUNING.first_rank, trace)
                self._sides.append(FactoredDual(index, sign, shift, factor))
        self._rows = [other.rows(x) for other in rest.terms]
        self._duals = [np.zeros(other.rows.size) for other in rest.terms]
        self._step_size, self._value, self._epigraphs = TUNING.first_step, 0.0, 0 * self._amounts
        self._reached, self._bound = -np.inf, np.inf
        self._prices = np.zeros(rest.polytope.limits.size)
        self._next = self._z, self._rows, self._duals, 0 * self._amounts

    def step(self, must_stop: Callable[[], bool]) -> tuple[Floats, list[Cut], SpectralDuals]:
        """Take one proximal step, and return what can prove its bounds."""
        solvers = self._fit()
        for side, solve in zip(self._sides, solvers, strict=True):
            self._renew(side, solve)

        def precondition(gradient: Floats) -> Floats:
            factors, duals = self._split(gradient)
            parts = [solve(factor).ravel() for solve, factor in zip(solvers, factors, strict=True)]
            return np.concatenate([*parts, *map(np.divide, duals, self._row_inverse_penalty)])

        point = np.concatenate([*(side.factor.ravel() for side in self._sides), *self._duals])
        for _ in islice(descend(self._dual, point, precondition), TUNING.lbfgs_steps):
            if must_stop():
                break
        self._z, self._rows, duals, at_caps = self._next
        sides = [
            replace(s, factor=self._graphs[s.owner].nodes.deflated(s.factor)) for s in self._sides
        ]
        cuts, self._epigraphs = cuts_of(self._instance, sides, at_caps)
        x = self._z[: self._instance.rest.size].copy()
        return x, cuts, SpectralDuals(self._prices.copy(), duals, self._epigraphs)

    def adapt(self, point: Point, bound: float) -> None:
        """Longer steps lower the bound sooner, but leave L-BFGS further from their solution."""
        levels = self._levels.signs * self._z[self._levels.columns]
        shortfalls = np.maximum(levels - np.concatenate(point.potentials), 0)
        self._reached = max(self._reached, point.value - self._epigraphs @ shortfalls)
        unsolved, ahead = self._value - self._reached, bound - self._value
        if unsolved > ahead or bound > self._bound:
            self._step_size = max(self._step_size / 1.5, TUNING.least_step)
        elif unsolved < ahead / 5:
            self._step_size = min(2 * self._step_size, TUNING.most_step)
        self._bound = bound

    def _renew(self, side: FactoredDual, precondition: Callable[[Floats], Floats]) -> None:
        """Drop columns near zero, which cannot grow again, and add each violated direction."""
        graph, column = self._graphs[side.owner], self._levels.columns[side.owner]
        size = self._instance.rest.size
        x, inverse_penalty = self._z[:size], self._inverse_penalty[:size]
        sizes, turn = np.linalg.eigh(side.factor.T @ side.factor)
        least = min(TUNING.in_use * self._amounts[side.owner], sizes[-1])
        side.factor = side.factor @ turn[:, sizes >= least]
        count = min(max(TUNING.spare, side.factor.shape[1] // 2), len(side.factor) // 6)
        if not count:
            return
        matrix = graph.laplacian(side.sign * graph.term.weights(x))

        def timely(block: Floats) -> Floats:
            deadline.check()
            return precondition(block)

        with ignoring_warnings():  # it need not converge
            values, vectors = lobpcg(
                matrix,
                self._noise(graph, count, 1.0),
                M=timely,
                Y=graph.nodes.null[:, None],
                tol=1e-300,
                maxiter=TUNING.lobpcg_steps,
                largest=False,
            )
        violations = self._levels.signs[side.owner] * self._z[column] - side.shift - values
        for violation, vector in zip(violations, vectors.T, strict=True):
            if violation > 0:
                gain = graph.term.weights.adjoint(graph.slopes(vector[:, None]))
                curvature = dot(gain * gain, inverse_penalty) + self._inverse_penalty[column]
                side.factor = np.c_[side.factor, vector * (violation / curvature / 2) ** 0.5]

    def _noise(self, graph: _Graph, count: int, trace: float) -> Floats:
        size = graph.term.size
        factor = graph.nodes.deflated(self._rng.standard_normal((size, min(count, size - 1))))
        return factor * np.sqrt(trace / (np.square(factor).sum() or 1))

    def _fit(self) -> list[Callable[[Floats], Floats]]:
        """Choose the proximal metric in the data's own units, and a preconditioner for each V."""
        rest, size = self._instance.rest, self._instance.rest.size
        slopes = [self._graphs[side.owner].slopes(side.factor) for side in self._sides]
        self._inverse_penalty = self._metric(slopes)
        self._row_inverse_penalty = []
        for term in rest.terms:
            own = term.rows.sparse.power(2) @ self._inverse_penalty[:size] + 1e-300
            if (blocks := term.blocks) is not None:
                own = (np.bincount(blocks, own) / np.maximum(np.bincount(blocks), 1))[blocks]
            self._row_inverse_penalty.append(own)
        solvers = []
        for side, slope in zip(self._sides, slopes, strict=True):
            graph = self._graphs[side.owner]
            weights = graph.term.weights
            stiffness = (weights.sparse.power(2) @ self._inverse_penalty[:size]) * slope
            solvers.append(graph.preconditioner(side.sign * weights(self._z[:size]), stiffness))
        return solvers

    def _metric(self, slopes: list[Floats]) -> Floats:
        """Return each column's step length. Where V gathers at a bottleneck, steps are short."""
        instance, levels, feeds = self._instance, self._levels, np.flatnonzero(self._instance.feeds)
        owners = [side.owner for side in self._sides]
        own = np.bincount(owners, [np.vdot(side.factor, side.factor) for side in self._sides])
        rates, traces = np.abs(levels.gain[feeds]), own + 0.01 * self._amounts
        # The slopes share the floor of the trace, or t would stop once V has all but vanished.
        for owner, slope in zip(owners, slopes, strict=True):
            floored = slope / (own[owner] or 1.0) * traces[owner]
            rates += (abs(instance.spectral_terms[owner].weights.sparse).T @ floored)[feeds]
        usual, mean_rate = np.abs(self._z[feeds]).mean() or 1.0, rates.mean() or 1.0
        inverse_penalty = np.where(self._z != 0, self._z, usual) ** 2 / (usual * mean_rate)
        inverse_penalty[feeds] = usual / (rates + mean_rate / 2)
        of_levels = TUNING.level_step * usual * mean_rate * feeds.size / traces**2
        inverse_penalty[levels.columns] = of_levels
        return self._step_size * inverse_penalty

    def _split(self, point: Floats) -> tuple[list[Floats], list[Floats]]:
        sizes = [side.factor.size for side in self._sides] + [dual.size for dual in self._duals]
        parts = np.split(point, np.cumsum(sizes)[:-1])
        factors = [
            part.reshape(s.factor.shape) for s, part in zip(self._sides, parts, strict=False)
        ]
        return factors, parts[len(factors) :]

    def _dual(self, point: Floats) -> tuple[float, Floats]:
        """Return the proximal step's dual function and its gradient, and note the maximiser."""
        rest, levels, size = self._instance.rest, self._levels, self._instance.rest.size
        factors, self._duals = self._split(point)
        gain, value = levels.gain.copy(), 0.0
        for side, factor in zip(self._sides, factors, strict=True):
            graph, side.factor = self._graphs[side.owner], factor
            slope, trace = side.sign * graph.slopes(factor), float(np.vdot(factor, factor))
            gain[:size] += graph.term.weights.adjoint(slope)
            gain[levels.columns[side.owner]] -= levels.signs[side.owner] * trace
            value += dot(slope, graph.term.weights.offset) + side.shift * trace
        for term, dual in zip(rest.terms, self._duals, strict=True):
            gain[:size] -= term.rows.adjoint(dual)
            value -= dot(dual, term.rows.offset)

        z = self._z + self._inverse_penalty * gain
        rest.polytope.project(
            z[:size].copy(), self._inverse_penalty[:size], self._prices, z[:size], ROUNDING
        )
        free = levels.signs * z[levels.columns]
        objectives = np.minimum(free, levels.caps)
        z[levels.columns] = levels.signs * objectives
        value += dot(gain, z) - dot(z - self._z, (z - self._z) / self._inverse_penalty) / 2

        gradients, rows, duals = [], [], []
        for side in self._sides:
            graph = self._graphs[side.owner]
            image = graph.laplacian(2 * side.sign * graph.term.weights(z[:size])) @ side.factor
            image += 2 * (side.shift - objectives[side.owner]) * side.factor
            gradients.append(image.ravel())
        for term, old, dual, own in zip(
            rest.terms, self._rows, self._duals, self._row_inverse_penalty, strict=True
        ):
            rows.append(new := term.prox(old + own * dual, 1 / own))
            duals.append(admitted := dual - (new - old) / own)
            value += dot(dual, new) - dot(new - old, (new - old) / own) / 2
            value -= 0.0 if term.is_constraint else dot(admitted, new) - term.conjugate(admitted)
            gradients.append(new - term.rows(z[:size]))
        self._next = z, rows, duals, (free - objectives) / self._inverse_penalty[levels.columns]
        self._value = value + rest.constant
        return value, np.concatenate(gradients)

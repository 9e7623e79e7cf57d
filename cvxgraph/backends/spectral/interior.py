"""A primal-dual interior point method for the connectivity of a small graph.

    maximise  coefficient * t - cost @ x   subject to  L(x) - t J >= 0  and linear rows

J is the centring matrix, and both lack the last node. Each edge adds a matrix of rank one, so the
Newton system of the HKM direction is the entrywise product of two Gram matrices. Multiple
eigenvalues do not slow it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.bounds import Multipliers
from cvxgraph.backends.spectral.functions import Connectivity
from cvxgraph.backends.spectral.instance import Design, linear_rows
from cvxgraph.backends.spectral.oracle import Cut
from cvxgraph.backends.terms import Linear
from cvxgraph.runtime.jit import kernel

_MOST_NODES, _MOST_COLUMNS = 800, 3000
_MAX_STEPS = 50
_TO_BOUNDARY = 0.95
_WIDE = 30  # entries in a row, beyond which a dense product is quicker


class _State(NamedTuple):
    """A point, or a direction. ``z`` is x, followed by t unless x has a link to stand for it."""

    z: Floats
    slack: Floats
    matrix: Floats
    prices: Floats
    mixture: Floats
    equality_prices: Floats

    def moved(self, step: "_State", primal: float, dual: float) -> "_State":
        lengths = [primal] * 3 + [dual] * 3
        return _State(*(a + length * b for a, b, length in zip(self, step, lengths, strict=True)))

    @property
    def complementarity(self) -> float:
        total = self.slack @ self.prices + np.vdot(self.matrix, self.mixture)
        return float(total) / (self.slack.size + len(self.matrix))


def suits(design: Design) -> bool:
    quantity, terms = design.quantities[0], design.rest.terms
    if len(design.quantities) > 1 or not isinstance(quantity.function, Connectivity):
        return False
    equalities = sum(term.equal.sum() for term in terms if isinstance(term, Linear))
    is_small = max(quantity.weights.sparse.nnz, design.rest.size, equalities) <= _MOST_COLUMNS
    return is_small and quantity.size <= _MOST_NODES and all(isinstance(t, Linear) for t in terms)


def iterates(design: Design, x: Floats, value: float) -> Iterator[tuple[Floats, Cut, Multipliers]]:
    """Start at x, whose connectivity is ``value``. Ends when rounding errors take over."""
    program = _Program(design)
    try:
        here = program.start(x, value)
        for _ in range(_MAX_STEPS):
            direction = program.newton(here)
            guess = direction(0.0, None)
            ahead = here.moved(guess, *_lengths(here, guess, 1.0)).complementarity
            centring = min(max(ahead / here.complementarity, 0.1), 1) ** 2
            step = direction(centring * here.complementarity, guess)
            here = here.moved(step, *_lengths(here, step, _TO_BOUNDARY))
            if not all(np.abs(part).max(initial=0) < 1e100 for part in here):
                return
            yield here.z[: x.size], program.cut(here), program.multipliers(here)
    except np.linalg.LinAlgError:
        return


class _Program:
    def __init__(self, design: Design) -> None:
        (quantity,), rest, polytope = design.quantities, design.rest, design.rest.polytope
        size = rest.size + (quantity.link is None)
        self._level = rest.size if quantity.link is None else quantity.link
        self._has_link, self._gain = quantity.link is not None, np.zeros(size)
        self._gain[: rest.size] -= 0 if rest.cost is None else rest.cost
        self._gain[self._level] += quantity.coefficient

        parts = [linear_rows(rest)]
        self._ends = np.cumsum([polytope.limits.size, *(term.rows.size for term in rest.terms)])
        eye, fixed = sp.eye_array(rest.size, format="csr"), polytope.lower == polytope.upper
        above, below = np.isfinite(polytope.upper), np.isfinite(polytope.lower) & ~fixed
        parts += [(eye[above], polytope.upper[above], fixed[above])]
        parts += [(-eye[below], -polytope.lower[below], fixed[below])]
        rows = sp.csr_array(sp.vstack([part[0] for part in parts]))
        rows.resize(rows.shape[0], size)
        limits, self._equal = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        self._rows, self._limits = rows[~self._equal], limits[~self._equal]
        self._equalities, self._targets = rows[self._equal].toarray(), limits[self._equal]

        nodes = sp.eye_array(quantity.size, quantity.size - 1, format="csr")
        self._edges = every = nodes[quantity.head] - nodes[quantity.tail]
        self._fixed_part = (every.T @ sp.diags_array(quantity.weights.offset) @ every).toarray()
        entries = sp.coo_array(quantity.weights.sparse)
        self._tail, self._head = quantity.tail[entries.row], quantity.head[entries.row]
        self._columns, self._rates = entries.col.astype(np.int64), entries.data
        self._centring = np.eye(quantity.size - 1) - 1 / quantity.size

    def start(self, x: Floats, value: float) -> _State:
        """Return a point that is centred, but need not meet the linear rows."""
        z = np.r_[x, 0.0][: self._gain.size]
        z[self._level] = value / 2
        typical = np.abs(z) + 0.01 * np.abs(z).mean()
        slack = np.maximum(self._limits - self._rows @ z, 0.3 * (abs(self._rows) @ typical))
        slack = np.where(slack > 0, slack, 1.0)
        matrix, level = self._fixed_part + self._apply(z), 0.1 * (np.abs(self._gain) @ typical or 1)
        mixture = level * _inverse(matrix)
        return _State(z, slack, matrix, level / slack, mixture, np.zeros(self._targets.size))

    def newton(self, here: _State) -> Callable[[float, _State | None], _State]:
        """Return the direction toward a complementarity, corrected for a guess's second order."""
        inverse, stiffness = _inverse(here.matrix), here.prices / here.slack
        solve = self._solver(self._hessian(here.mixture, inverse, stiffness))
        miss = self._limits - self._rows @ here.z - here.slack

        def direction(target: float, guess: _State | None) -> _State:
            mixture, prices = target * inverse, target / here.slack
            if guess is not None:
                mixture -= guess.mixture @ guess.matrix @ inverse
                prices -= guess.prices * guess.slack / here.slack
            force = self._gain + self._adjoint(mixture) - self._rows.T @ (prices - stiffness * miss)
            z, equality_prices = solve(force, self._targets - self._equalities @ here.z)
            slack, matrix = miss - self._rows @ z, self._apply(z)
            mixture -= here.mixture @ matrix @ inverse + here.mixture
            prices -= stiffness * slack + here.prices
            equality_prices -= here.equality_prices
            return _State(z, slack, matrix, prices, (mixture + mixture.T) / 2, equality_prices)

        return direction

    def cut(self, here: _State) -> Cut:
        root = np.linalg.cholesky(here.mixture)
        return Cut(np.square(self._edges @ root).sum(axis=1) / np.vdot(root, self._centring @ root))

    def multipliers(self, here: _State) -> Multipliers:
        prices = np.empty(self._equal.size)
        prices[self._equal], prices[~self._equal] = here.equality_prices, here.prices
        budgets, *terms, _ = np.split(prices, self._ends)
        link = self._has_link * np.vdot(here.mixture, self._centring)
        return Multipliers(budgets, terms, np.array([link]))

    def _apply(self, z: Floats) -> Floats:
        size, weights = len(self._centring) + 1, self._rates * z[self._columns]
        half = np.bincount(self._tail * size + self._head, weights, size**2).reshape(size, size)
        laplacian = np.diag(half.sum(axis=0) + half.sum(axis=1)) - half - half.T
        return laplacian[:-1, :-1] - z[self._level] * self._centring

    def _adjoint(self, matrix: Floats) -> Floats:
        full, tail, head = np.pad(matrix, (0, 1)), self._tail, self._head
        across = full[tail, tail] + full[head, head] - full[tail, head] - full[head, tail]
        out = np.bincount(self._columns, self._rates * across, self._gain.size).astype(float)
        out[self._level] -= np.vdot(self._centring, matrix)
        return out

    def _hessian(self, mixture: Floats, inverse: Floats, stiffness: Floats) -> Floats:
        wide, level = np.diff(self._rows.indptr) > _WIDE, self._level
        thin, full = self._rows[~wide], self._rows[wide].toarray()
        hessian = (full.T * stiffness[wide]) @ full
        entries = sp.coo_array(thin.T @ sp.diags_array(stiffness[~wide]) @ thin)
        hessian[entries.coords] += entries.data
        grams = np.pad(mixture, (0, 1)), np.pad(inverse, (0, 1))
        _add_products(*grams, self._tail, self._head, self._columns, self._rates, hessian)
        border = -self._adjoint(mixture @ self._centring @ inverse)
        border[level] /= 2
        hessian[level] += border
        hessian[:, level] += border
        return hessian

    def _solver(self, hessian: Floats) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        np.fill_diagonal(hessian, hessian.diagonal() * (1 + 1e-13))
        factor = scipy.linalg.cho_factor(hessian.T, overwrite_a=True, check_finite=False)
        responses = scipy.linalg.cho_solve(factor, self._equalities.T, check_finite=False)
        schur = self._equalities @ responses
        scale = np.maximum(schur.diagonal(), 1e-300) ** -0.5
        # Equalities may repeat each other, as degrees do on a bipartite graph.
        schur = np.linalg.pinv(scale * schur * scale[:, None], 1e-14, hermitian=True)

        def solve(force: Floats, miss: Floats) -> tuple[Floats, Floats]:
            z = scipy.linalg.cho_solve(factor, force, check_finite=False)
            prices = scale * (schur @ (scale * (self._equalities @ z - miss)))
            return z - responses @ prices, prices

        return solve


@kernel
def _add_products(
    one: Floats, other: Floats, tail: Ints, head: Ints, column: Ints, rate: Floats, out: Floats
) -> None:
    first, second = np.empty(len(one)), np.empty(len(one))
    for a in range(tail.size):
        for node in range(len(one)):
            first[node] = rate[a] * (one[head[a], node] - one[tail[a], node])
            second[node] = other[head[a], node] - other[tail[a], node]
        row = out[column[a]]
        for b in range(tail.size):
            u, v = np.uint64(tail[b]), np.uint64(head[b])
            row[np.uint64(column[b])] += rate[b] * (first[v] - first[u]) * (second[v] - second[u])


def _inverse(matrix: Floats) -> Floats:
    return scipy.linalg.cho_solve((np.linalg.cholesky(matrix), True), np.eye(len(matrix)))


def _lengths(here: _State, step: _State, share: float) -> tuple[float, float]:
    """Return the primal and the dual step that go this share of the way to the boundary."""

    def length(vector: Floats, change: Floats, matrix: Floats, turn: Floats) -> float:
        lowest = scipy.linalg.eigvalsh(turn, matrix, subset_by_index=[0, 0], check_finite=False)
        return share / max(share, -lowest[0], -(change / vector).min(initial=0))

    return (
        length(here.slack, step.slack, here.matrix, step.matrix),
        length(here.prices, step.prices, here.mixture, step.mixture),
    )

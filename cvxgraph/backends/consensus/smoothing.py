"""Optimised designs on graphs too large for an SDP. For the design "condition":

    minimise  mean(q) / lambda_2(L(w))    subject to  diag(q) >= L(w),  w >= 0

Each extreme eigenvalue is replaced by a p-norm of the spectrum, and L-BFGS minimises the result for
growing p. The unknowns are logarithms, of the weights and of q over the degrees, so that they stay
positive. The other designs are (3.13) to (3.15) of the source that ``admm`` names.
"""

import contextlib
import math

import numpy as np
from scipy.optimize import minimize

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.consensus import spectrum
from cvxgraph.backends.consensus.design import even_weights
from cvxgraph.backends.consensus.tuning import DESIGN
from cvxgraph.domains.graph import Graph
from cvxgraph.runtime import deadline
from cvxgraph.runtime.threads import one_pool


@one_pool
def optimise(graph: Graph, name: str, tradeoff: float) -> tuple[Floats, Floats]:
    """Return the best weights found, with the graph's total, and the proportions of q."""
    even = even_weights(graph)
    edges = np.flatnonzero(even)
    objective = _Objective(graph._ends[edges], graph.num_nodes, even.sum(), name, tradeoff)
    unknowns = np.zeros(edges.size + graph.num_nodes)
    # An evaluation costs the cube of the size. A count, unlike a clock, gives one answer.
    budget = int(np.clip(1e9 / graph.num_nodes**3, 10, 150))
    for power in DESIGN.powers:
        limits = {"maxfun": budget, "maxiter": budget, "ftol": 1e-10, "gtol": 1e-10}
        with contextlib.suppress(TimeoutError):  # any weights will do for convergence
            unknowns = minimize(objective, unknowns, (power,), "L-BFGS-B", True, options=limits).x
    weights = np.zeros(graph.num_edges)
    weights[edges], q = objective.best
    return weights, q


class _Objective:
    """The logarithm of a design's smoothed objective. It remembers the best true value."""

    def __init__(self, ends: Ints, size: int, total: float, name: str, tradeoff: float) -> None:
        self._ends, self._size, self._total = ends, size, total
        self._name, self._tradeoff = name, tradeoff
        self._least = math.inf
        self.best: tuple[Floats, Floats]
        # A node's unknown acts on all of its edges at once, so it takes shorter steps.
        self._node_step = math.sqrt(size / (2 * len(ends)))

    def __call__(self, unknowns: Floats, power: float) -> tuple[float, Floats]:
        if self._least < math.inf and deadline.is_late():
            raise TimeoutError
        count = len(self._ends)
        logs = DESIGN.log_range * np.tanh(unknowns / DESIGN.log_range)
        weights = np.exp(logs[:count])
        weights *= self._total / weights.sum()
        matrix = spectrum.laplacian(self._ends, weights, self._size)
        ratios = np.exp(self._node_step * logs[count:])
        q = np.ones(self._size) if self._name == "spectrum" else ratios * matrix.diagonal()

        # The first term is 1 / lambda_2.
        values, vectors = spectrum.lowest(matrix, DESIGN.pairs, DESIGN.pair_tol)
        values = np.maximum(values, 1e-15 * values[-1])
        inverse, fractions = _norm(1 / values, power)
        by_weight = -self._edge_energy(vectors, fractions / values)
        by_q, value, true_value = np.zeros(self._size), inverse, 1 / values[0]

        if self._name != "connectivity":
            # The second term is mean(q), once q is scaled to dominate L.
            relative = spectrum.scaled(matrix, q)
            tops, vectors = spectrum.highest(relative, DESIGN.pairs, DESIGN.pair_tol / 3)
            tops = np.maximum(tops, 1e-15 * tops[0])
            top, fractions = _norm(tops, power)
            value, first, second = self._combine(inverse, top * q.mean())
            true_value = self._combine(true_value, tops[0] * q.mean())[0]
            rise = self._edge_energy(vectors / np.sqrt(q)[:, None], fractions / tops)
            by_weight = first * by_weight + second * rise
            if self._name != "spectrum":
                by_q = second * (1 / q.sum() - vectors**2 @ fractions / q)
                by_weight += (by_q * ratios)[self._ends].sum(axis=1)

        if true_value < self._least:
            self._least, self.best = true_value, (weights, q)
        by_log = weights * (by_weight - by_weight @ weights / self._total)
        gradient = np.r_[by_log, self._node_step * by_q * q] * (1 - (logs / DESIGN.log_range) ** 2)
        return math.log(value), gradient

    def _combine(self, inverse: float, mean_q: float) -> tuple[float, float, float]:
        """Return the objective, and its logarithm's derivatives by those of the two terms."""
        if self._name == "condition":
            return inverse * mean_q, 1.0, 1.0
        value = inverse + self._tradeoff * mean_q
        return value, inverse / value, 1 - inverse / value

    def _edge_energy(self, vectors: Floats, factors: Floats) -> Floats:
        """Return the sum over k of ``factors[k] (vectors[u, k] - vectors[v, k])^2`` per edge."""
        u, v = self._ends.T
        used = factors > 1e-12 * factors.max()
        vectors, factors = vectors[:, used], factors[used]
        if u.size * factors.size < self._size**2:
            return (vectors[u] - vectors[v]) ** 2 @ factors
        vectors = vectors * np.sqrt(factors)
        gram = vectors @ vectors.T
        return gram.diagonal()[u] + gram.diagonal()[v] - 2 * gram[u, v]


def _norm(values: Floats, power: float) -> tuple[float, Floats]:
    """Return a p-norm of falling values, and its logarithm's derivatives by their logarithms."""
    terms = (values / values[0]) ** power
    return values[0] * terms.sum() ** (1 / power), terms / terms.sum()

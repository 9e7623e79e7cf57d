"""Proven upper bounds on the net utility of the best choice among the offers.

    maximise over x in {0, 1}^m   phi(L0 + sum of x a a') - price * sum(x),   sum(x) <= budget

The relaxation is the tightest in general, but it factors the Laplacian of all offers, which
long-range ones make dense. The other two bounds factor only a graph that the game has had.
"""

import contextlib
import math

import numpy as np
from scipy.optimize import minimize_scalar

from cvxgraph._typing import Floats
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.online import offline
from cvxgraph.backends.online.edges import EdgeList
from cvxgraph.backends.online.inverse import Solver
from cvxgraph.backends.online.policies import Past
from cvxgraph.backends.online.rules import Rules
from cvxgraph.backends.online.spectrum import whole_spectrum
from cvxgraph.backends.spectral.functions import SmoothFunction
from cvxgraph.domains.memory import TooLargeError
from cvxgraph.linalg.fill import least_core
from cvxgraph.linalg.laplacian import Pattern

_COSTLY, _TOO_COSTLY = 1e8, 2e9  # the work of one factor
_LARGEST_CORE = 4000  # nodes, which are too costly by themselves
_BLOCK = 32  # offers solved for at once
_ROUNDING = 1e-10  # relative


def bound(
    rules: Rules, past: Past, budget: float | None, *, whole: bool, monitor: Monitor | None = None
) -> float:
    """Unless ``whole``, any share of an offer may be taken. The monitor's time limit applies."""
    if not len(past.offers) or budget == 0:
        return offline.utility(rules.function, past.base)
    work, best = _factor_work(past.base.joined(past.offers)), math.inf
    with contextlib.suppress(TimeoutError):
        if work > _COSTLY and isinstance(rules.function, SmoothFunction):
            cheap = _by_first_gains if whole and rules.function.is_submodular else _by_tangent
            best = cheap(rules.function, past, budget, rules.price, monitor)
        elif work > _COSTLY:
            best = _by_low_vectors(past, budget, rules.price)
    if work > _TOO_COSTLY or (monitor is not None and monitor.is_hurried):
        return best
    relaxed = offline.relax(rules.function, past.base, past.offers, budget, rules.price, monitor)
    return min(best, relaxed.upper)


def _factor_work(edges: EdgeList) -> float:
    """Return a factor's rough cost, or infinity if it is plainly too dense or cannot fit."""
    size, (tail, head) = edges.num_nodes, edges.ends.T
    if size > _LARGEST_CORE and least_core(size, tail, head) > _LARGEST_CORE:
        return math.inf
    try:
        return Pattern(size, tail, head).work
    except TooLargeError:
        return math.inf


def _by_first_gains(
    function: SmoothFunction,
    past: Past,
    budget: float | None,
    price: float,
    monitor: Monitor | None,
) -> float:
    """Under a submodular function, no edge ever gains more than it does on the base."""
    gains = function.gain(*_derivatives(function, past.base, past.offers, monitor))
    return _padded(offline.utility(function, past.base), _most(gains - price, budget))


def _by_tangent(
    function: SmoothFunction,
    past: Past,
    budget: float | None,
    price: float,
    monitor: Monitor | None,
) -> float:
    """The utility is concave, so it lies under its tangent at the game's graph over any t > 0."""
    graph, size = past.graph(), past.base.num_nodes
    utility, slopes = (
        offline.utility(function, graph),
        _derivatives(function, graph, past.offers, monitor)[1],
    )
    of_base = function.elasticity(utility, size) - slopes[past.accepted].sum()

    def tangent(log_t: float) -> float:
        value, rate = (
            function.scaled(utility, math.exp(-log_t), size),
            math.exp(log_t) ** (1 - function.degree),
        )
        offered = _most(rate * slopes - price, budget)
        return _padded(value, -function.elasticity(value, size), rate * of_base, offered)

    return float(minimize_scalar(tangent, bounds=(-40, 1), options={"xatol": 1e-9}).fun)


def _by_low_vectors(past: Past, budget: float | None, price: float) -> float:
    """The connectivity is at most the mean Rayleigh quotient of the lowest few vectors."""
    vectors = whole_spectrum(past.graph())[1]
    vectors = vectors - vectors.mean(axis=0)
    norms = np.square(vectors).sum(axis=0).cumsum()

    def slopes(edges: EdgeList) -> Floats:
        tail, head = edges.ends.T
        squares = np.square(vectors[tail] - vectors[head]).cumsum(axis=1)
        return (edges.weights[:, None] * squares / norms).T

    mixtures = zip(slopes(past.base), slopes(past.offers), strict=True)
    return min(_padded(base.sum(), _most(offers - price, budget)) for base, offers in mixtures)


def _derivatives(
    function: SmoothFunction, graph: EdgeList, offers: EdgeList, monitor: Monitor | None
) -> Floats:
    """Return two rows: each offer's resistance, and the utility's derivative by its share."""
    solve, ends = Solver(graph.ends, graph.weights, graph.num_nodes), offers.ends
    rows = np.empty((2, len(offers)))
    for first in range(0, len(offers), _BLOCK):
        if monitor is not None and monitor.is_hurried:
            raise TimeoutError
        block = slice(first, first + _BLOCK)
        tail, head = ends[block].T
        columns, currents = np.arange(tail.size), np.zeros((graph.num_nodes, tail.size))
        currents[tail, columns], currents[head, columns] = 1, -1
        potentials = solve(currents)
        rows[0, block] = potentials[tail, columns] - potentials[head, columns]
        rows[1, block] = np.einsum("ij,ij->j", potentials, potentials)
    rows *= offers.weights
    return np.array([rows[0], function.slope(lambda: rows[0], lambda: rows[1], graph.num_nodes)])


def _most(gains: Floats, budget: float | None) -> float:
    """Return the largest ``gains @ x`` over x in [0, 1] that sums to at most the budget."""
    gains = np.sort(np.maximum(gains, 0))[::-1]
    shares = 1.0 if budget is None else np.clip(budget - np.arange(gains.size), 0, 1)
    return float((shares * gains).sum())


def _padded(*terms: float) -> float:
    """Return the sum, raised by more than the terms' rounding errors."""
    return float(sum(terms) + _ROUNDING * sum(map(abs, terms)))

"""Proven upper bounds on the net objective of the best choice among the offers.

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
from cvxgraph.backends.online.history import History
from cvxgraph.backends.online.inverse import Solver
from cvxgraph.backends.online.marginal import low_eigenspaces
from cvxgraph.backends.online.rules import Rules
from cvxgraph.backends.online.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import SmoothFunction
from cvxgraph.domains.memory import TooLargeError
from cvxgraph.linalg.laplacian import Pattern, least_core

_ROUNDING = 1e-10  # relative


def bound(
    rules: Rules,
    history: History,
    budget: float | None,
    *,
    integer: bool,
    monitor: Monitor | None = None,
) -> float:
    """Unless ``integer``, fractions of offers count too. The monitor's time limit applies."""
    if not len(history.offers) or budget == 0:
        return offline.objective(rules.function, history.base)
    work, best = _factor_work(history.base.joined(history.offers)), math.inf
    with contextlib.suppress(TimeoutError):
        if work > TUNING.costly_factor and isinstance(rules.function, SmoothFunction):
            cheap = _by_submodularity if integer and rules.function.is_submodular else _by_tangent
            best = cheap(rules.function, history, budget, rules.price, monitor)
        elif work > TUNING.costly_factor:
            best = _by_rayleigh_quotients(history, budget, rules.price)
    if work > TUNING.too_costly_factor or (monitor is not None and monitor.is_hurried):
        return best
    relaxed = offline.relax(
        rules.function, history.base, history.offers, budget, rules.price, monitor
    )
    return min(best, relaxed.upper)


def _factor_work(edges: EdgeList) -> float:
    """Return a factor's rough cost, or infinity if it is plainly too dense or cannot fit."""
    size, (tail, head) = edges.num_nodes, edges.ends.T
    if size > TUNING.largest_core and least_core(size, tail, head) > TUNING.largest_core:
        return math.inf
    try:
        return Pattern(size, tail, head).work
    except TooLargeError:
        return math.inf


def _by_submodularity(
    function: SmoothFunction,
    history: History,
    budget: float | None,
    price: float,
    monitor: Monitor | None,
) -> float:
    """Under a submodular function, no edge ever gains more than it does on the base."""
    gains = function.gain(*_derivatives(function, history.base, history.offers, monitor))
    return _sum_rounded_up(
        offline.objective(function, history.base), _knapsack(gains - price, budget)
    )


def _by_tangent(
    function: SmoothFunction,
    history: History,
    budget: float | None,
    price: float,
    monitor: Monitor | None,
) -> float:
    """The objective is concave, so it lies under its tangent at the game's graph over any t > 0."""
    graph, size = history.graph(), history.base.num_nodes
    objective, slopes = (
        offline.objective(function, graph),
        _derivatives(function, graph, history.offers, monitor)[1],
    )
    of_base = function.elasticity(objective, size) - slopes[history.accepted].sum()

    def tangent(log_t: float) -> float:
        value, rate = (
            function.scaled(objective, math.exp(-log_t), size),
            math.exp(log_t) ** (1 - function.degree),
        )
        offered = _knapsack(rate * slopes - price, budget)
        return _sum_rounded_up(value, -function.elasticity(value, size), rate * of_base, offered)

    return float(minimize_scalar(tangent, bounds=(-40, 1), options={"xatol": 1e-9}).fun)


def _by_rayleigh_quotients(history: History, budget: float | None, price: float) -> float:
    """The connectivity is at most the mean Rayleigh quotient of the lowest few vectors."""
    vectors = low_eigenspaces(history.graph())[1]
    vectors = vectors - vectors.mean(axis=0)
    norms = np.square(vectors).sum(axis=0).cumsum()

    def slopes(edges: EdgeList) -> Floats:
        tail, head = edges.ends.T
        squares = np.square(vectors[tail] - vectors[head]).cumsum(axis=1)
        return (edges.weights[:, None] * squares / norms).T

    quotients = zip(slopes(history.base), slopes(history.offers), strict=True)
    return min(
        _sum_rounded_up(base.sum(), _knapsack(offers - price, budget)) for base, offers in quotients
    )


def _derivatives(
    function: SmoothFunction, graph: EdgeList, offers: EdgeList, monitor: Monitor | None
) -> Floats:
    """Return two rows: each offer's resistance, and the objective's derivative by its fraction."""
    solve, ends = Solver(graph.ends, graph.weights, graph.num_nodes), offers.ends
    rows = np.empty((2, len(offers)))
    for first in range(0, len(offers), TUNING.block):
        if monitor is not None and monitor.is_hurried:
            raise TimeoutError
        block = slice(first, first + TUNING.block)
        tail, head = ends[block].T
        columns, currents = np.arange(tail.size), np.zeros((graph.num_nodes, tail.size))
        currents[tail, columns], currents[head, columns] = 1, -1
        potentials = solve(currents)
        rows[0, block] = potentials[tail, columns] - potentials[head, columns]
        rows[1, block] = np.einsum("ij,ij->j", potentials, potentials)
    rows *= offers.weights
    return np.array([rows[0], function.slope(lambda: rows[0], lambda: rows[1], graph.num_nodes)])


def _knapsack(gains: Floats, budget: float | None) -> float:
    """Return the largest ``gains @ x`` over x in [0, 1] that sums to at most the budget."""
    gains = np.sort(np.maximum(gains, 0))[::-1]
    shares = 1.0 if budget is None else np.clip(budget - np.arange(gains.size), 0, 1)
    return float((shares * gains).sum())


def _sum_rounded_up(*terms: float) -> float:
    """Return the sum, raised by more than the terms' rounding errors."""
    return float(sum(terms) + _ROUNDING * sum(map(abs, terms)))

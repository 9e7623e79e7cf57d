"""Learning a graph from signals, with every pair of nodes as a candidate."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import harness
import numpy as np
from harness import COMPARISON, Settings, Table, compare, peers
from scipy.spatial import KDTree

import cvxgraph as cg

LAPLACIAN, BOUNDED, GENERALISED, LOG_DEGREE = (
    "Laplacian",
    "Laplacian, with upper bounds",
    "generalised Laplacian",
    "log-degree model",
)


def covariance(n: int) -> np.ndarray:
    """That of 5 n Gaussian signals, on random points that are each joined to their six nearest."""
    rng = np.random.default_rng(0)
    points, weights = rng.random((n, 2)), np.zeros((n, n))
    nearest = KDTree(points).query(points, 7)[1][:, 1:]
    weights[np.arange(n)[:, None], nearest] = rng.uniform(0.5, 2, nearest.shape)
    weights = np.maximum(weights, weights.T)
    root = np.linalg.cholesky(np.diag(weights.sum(axis=1)) - weights + 1 / n)
    return np.cov(np.linalg.solve(root.T, rng.standard_normal((n, 5 * n))))


def learning(model: str, S: np.ndarray) -> cp.Problem:
    n, pairs = len(S), cg.Graph.complete(len(S))
    w = cp.Variable(pairs.num_edges, nonneg=True)
    if model == LOG_DEGREE:
        u, v = np.triu_indices(n, 1)
        cost = (S[u, u] + S[v, v] - 2 * S[u, v]) @ w + 0.5 * cp.sum_squares(w)
        return cp.Problem(cp.Minimize(cost - cp.sum(cp.log(cg.degrees(pairs, w)))))
    L = cg.laplacian(pairs, w)
    if model == GENERALISED:
        L = definite = L + cp.diag(cp.Variable(n, nonneg=True))
    else:
        definite = L + np.full((n, n), 1 / n)
    fit = cp.log_det(definite) - cp.trace(S @ L) - 0.04 * cp.sum(w)
    return cp.Problem(cp.Maximize(fit), [w <= 100] * (model == BOUNDED))


def tables(settings: Settings) -> Iterator[Table]:
    rows = []
    for model, size, names in [
        (LAPLACIAN, 100, ["SCS"]),
        (GENERALISED, 100, ["SCS"]),
        (LOG_DEGREE, 200, ["SCS", "Clarabel"]),
    ]:
        build = partial(learning, model, covariance(n := settings.size(size)))
        own = harness.ours(build, "spectral")
        rows.append(compare(f"{model}, {n} nodes", own, build, peers(*names), cap=50))
    yield Table("learning", COMPARISON, rows)

    S, rows = covariance(n := settings.size(1000)), []
    harness.once(learning(LAPLACIAN, covariance(settings.size(250))), "spectral")  # loads kernels
    for model in (LAPLACIAN, BOUNDED, GENERALISED, LOG_DEGREE):
        seconds, problem = harness.once(learning(model, S), "spectral")
        reading = harness.duration(problem.solver_stats.setup_time)
        edges = np.count_nonzero(max(problem.variables(), key=lambda v: v.size).value > 1e-6)
        rows.append([model, harness.duration(seconds), reading, f"{edges:,}"])
    yield Table("learnt", [f"{n:,} nodes", "time", "of which reading", "edges learnt"], rows)

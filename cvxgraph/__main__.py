"""``python -m cvxgraph``: compile the kernels ahead of time, and print the versions in use.

A kernel is compiled for the types that it meets, so this solves a small problem of each kind.
"""

import argparse
import itertools
import platform
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Any

import cvxpy as cp
import numpy as np

import cvxgraph as cg
from cvxgraph.runtime import bands, compiling

_LIBRARIES = "cvxpy", "numpy", "scipy", "numba", "clarabel", "scs", "highspy"
_SHAPES = (6, 6), (4, 4, 4)
_OBJECTIVES = "algebraic_connectivity", "log_spanning_trees", "total_effective_resistance"
_LATE = {"tol": 1e-12, "max_iters": 130}  # long enough to reach what only slow solves use


def _delay(
    domain: Any,
    ends: Any,
    limits: Callable[[cp.Variable], list[Any]] = lambda w: [],
    **atom: Any,
) -> cp.Problem:
    w = cp.Variable(domain._weight_shape)
    least = 1 + np.random.default_rng(0).random(w.shape)
    delay = cg.geodesic_distance(domain, w, *ends, **atom)
    return cp.Problem(cp.Maximize(delay), [w >= least, w <= 4, cp.mean(w) <= 2, *limits(w)])


def _corners(shape: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    return (0,) * len(shape), tuple(side - 1 for side in shape)


def _ring(size: int, *hops: int, **options: Any) -> cg.Graph:
    return cg.Graph([(i, (i + hop) % size) for hop in hops for i in range(size)], **options)


def grids() -> None:
    for shape, scheme in itertools.product(
        (*_SHAPES, (60, 60), (16, 16, 16)), ("forward", "upwind")
    ):
        mask = np.zeros(shape, bool)
        mask.flat[1] = True
        grid, ends = cg.Grid(shape, scheme=scheme, mask=mask), _corners(shape)
        _delay(grid, ends).solve(method="gdmp_admm", max_iters=5)
        if shape in _SHAPES:
            _delay(grid, ends).solve(method="gdmp_admm", **_LATE)
            _delay(grid, ends, power=2).solve(method="gdmp_admm", max_iters=5)
            _delay(grid, ends, lambda w: [cp.norm(w - 2, "fro") <= 3]).solve(method="gdmp_admm")
    _delay(cg.Grid((6, 6)), _corners((6, 6))).solve(method="gdmp_subgradient", max_iters=2)
    cg.geodesic(cg.Grid((6, 6)), 1, (0, 0), (5, 5))


def graphs() -> None:
    _delay(_ring(12, 1, 3), (0, 5)).solve(method="gdmp_flow")
    for graph in (_ring(12, 1, 3), _ring(12, 1, 3, groups=np.arange(24) // 5)):
        _delay(graph, (0, 5), lambda w: [cp.sum(w[:3]) <= 6]).solve(method="gdmp_admm", **_LATE)
        _delay(graph, (0, 5), power=2).solve(method="gdmp_admm", max_iters=5)


def metrics() -> None:
    for shape in _SHAPES:
        W = cg.metric_variable(grid := cg.Grid(shape, scheme="forward"))
        limits = [*cg.metric_bounds(W, 1, 9), cp.mean(cg.metric_norm(W)) <= 5]
        delay = cg.geodesic_distance(grid, W, *_corners(shape))
        cp.Problem(cp.Maximize(delay), limits).solve(method="gdmp_admm", max_iters=5)


def constraints() -> None:
    kinds: list[Callable[[cp.Variable], list[Any]]] = [
        lambda w: [cp.abs(cp.diff(w)) <= 1],
        lambda w: [cp.sum(cp.huber(w - 2)) <= 3, cp.sum(cp.kl_div(w, 2)) <= 3],
        lambda w: [cp.log_sum_exp(w) <= 6, cp.geo_mean(w[0], approx=False) >= 1],
    ]
    for limits in kinds:
        _delay(cg.Grid((6, 6)), _corners((6, 6)), limits).solve(method="gdmp_admm", **_LATE)


def spectral() -> None:
    for objective, (size, boolean) in itertools.product(
        _OBJECTIVES, [(12, False), (12, True), (1200, False), (1200, True)]
    ):
        base, chords = _ring(size, 1), _ring(size, 3)
        problem = cg.formation_problem(base, chords, objective, budget=3, boolean=boolean)
        problem.solve(method="spectral", max_iters=30)
    for objective in _OBJECTIVES:
        cg.OnlineFormation(_ring(12, 1), objective, budget=1, horizon=2).offer(0, 5)


def consensus() -> None:
    xs = [cp.Variable(2) for _ in range(3)]
    cost = sum(cp.sum_squares(x - k) + cp.norm1(x) for k, x in enumerate(xs))
    cp.Problem(cp.Minimize(cost), [cg.consensus(_ring(3, 1), xs)]).solve(method="consensus_admm")


def main() -> None:
    summary = "Compile cvxgraph's kernels ahead of time, and print the versions in use."
    argparse.ArgumentParser("python -m cvxgraph", description=summary).parse_args()
    print(f"cvxgraph {cg.__version__}, Python {platform.python_version()}")
    print(", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES))
    print(f"threads by default: {bands.available_cores()}")
    compiling.is_announced = True
    for solve in (grids, graphs, metrics, constraints, spectral, consensus):
        print(f"compiling for {solve.__name__}", end=": ", flush=True)
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # most solves are cut short
            solve()
        print(f"{time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()

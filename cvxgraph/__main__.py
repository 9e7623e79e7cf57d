"""``python -m cvxgraph``: compile the kernels ahead of time, and print the versions in use.

A kernel is compiled for the types that it meets, so this solves a small problem of each kind.
To cover a new kernel, add a solve that reaches it to a ``@_family``.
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


_families: list[Callable[[], None]] = []


def _family(solve: Callable[[], None]) -> Callable[[], None]:
    _families.append(solve)
    return solve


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


@_family
def grids() -> None:
    for shape, scheme in itertools.product(_SHAPES, ("forward", "upwind")):
        mask = np.zeros(shape, bool)
        mask.flat[1] = True
        grid, ends = cg.Grid(shape, scheme=scheme, mask=mask), _corners(shape)
        _delay(grid, ends).solve(method="gdmp_admm", max_iters=5)
        _delay(grid, ends).solve(method="gdmp_admm", **_LATE)
        _delay(grid, ends, power=2).solve(method="gdmp_admm", max_iters=5)
        _delay(grid, ends, lambda w: [cp.norm(cp.vec(w - 2, "C")) <= 3]).solve(method="gdmp_admm")
        cg.geodesic(grid, 1, *ends)
    for shape in ((60, 60), (16, 16, 16)):  # large enough for multigrid
        _delay(cg.Grid(shape), _corners(shape)).solve(method="gdmp_admm", max_iters=5)
    _delay(cg.Grid((6, 6)), _corners((6, 6))).solve(method="gdmp_subgradient", max_iters=2)


@_family
def diagonals() -> None:
    grid, ends = cg.Grid((6, 6), heading=30, elongation=2), _corners((6, 6))
    _delay(grid, ends).solve(method="gdmp_admm", max_iters=5)
    _delay(grid, ends).solve(method="gdmp_admm", **_LATE)
    _delay(grid, ends).solve(method="gdmp_subgradient", max_iters=2)


@_family
def scenarios() -> None:
    grid, w = cg.Grid((20, 20)), cp.Variable((20, 20))
    delays = [cg.geodesic_distance(grid, w, (0, k), (19, 19)) for k in range(6)]
    worst = cp.Problem(cp.Maximize(cp.minimum(*delays)), [w >= 1, w <= 4, cp.mean(w) <= 2])
    for tol in (1e-3, 1e-6):  # in lanes, and one by one
        worst.solve(method="gdmp_admm", max_iters=5, tol=tol, warm_start=False)


@_family
def graphs() -> None:
    _delay(_ring(12, 1, 3), (0, 5)).solve(method="gdmp_flow")
    for graph in (_ring(12, 1, 3), _ring(12, 1, 3, groups=np.arange(24) // 5)):
        _delay(graph, (0, 5), lambda w: [cp.sum(w[:3]) <= 6]).solve(method="gdmp_admm", **_LATE)
        _delay(graph, (0, 5), power=2).solve(method="gdmp_admm", max_iters=5)


@_family
def trips() -> None:
    path, w = cg.Graph([(0, 1), (1, 2)], directed=True), cp.Variable(2)
    cost = cg.transport_cost(path, w, np.array([1.0, 0, -1]))
    cp.Problem(cp.Maximize(cost), [w >= 1, cp.sum(w) <= 3]).solve(method="gdmp_admm")


@_family
def trip_tables() -> None:
    graph, w = _ring(250, 1, 9), cp.Variable(500, bounds=[1, 2])  # large enough for path flows
    cost = cg.total_travel_cost(graph, w, {(origin, origin + 50): 1 for origin in range(20)})
    cp.Problem(cp.Maximize(cost), [cp.sum(w) <= 510]).solve(method="gdmp_admm", tol=0.1)


@_family
def interdiction() -> None:
    graph, x = _ring(12, 1, 3), cp.Variable(24, boolean=True)
    delay = cg.geodesic_distance(graph, 1 + 5.5 * x, 0, 6)
    cp.Problem(cp.Maximize(delay), [cp.sum(x) <= 3]).solve(method="gdmp_integer", exact=True)


@_family
def metrics() -> None:
    for shape in _SHAPES:
        W = cg.metric_variable(grid := cg.Grid(shape, scheme="forward"))
        delay = cg.geodesic_distance(grid, W, *_corners(shape))
        for norm in ("nuc", "fro"):
            limits = [*cg.metric_bounds(W, 1, 9), cp.mean(cg.metric_norm(W, norm)) <= 5]
            cp.Problem(cp.Maximize(delay), limits).solve(method="gdmp_admm", max_iters=5)


@_family
def constraints() -> None:
    kinds: list[Callable[[cp.Variable], list[Any]]] = [
        lambda w: [cp.abs(cp.diff(w)) <= 1],
        lambda w: [cp.sum(cp.huber(w - 2)) <= 3, cp.sum(cp.kl_div(w, 2)) <= 3],
        lambda w: [cp.norm1(cp.diff(w)) <= 3, cp.sum_largest(w, 3) <= 9],
        lambda w: [cp.ExpCone(w[0], w[1], 3 * w[2]), cp.PowCone3D(w[3], w[4], w[5], 0.3)],
        lambda w: [cp.log_sum_exp(w) <= 6, cp.geo_mean(w[0], approx=False) >= 1],
    ]
    for limits in kinds:
        _delay(cg.Grid((6, 6)), _corners((6, 6)), limits).solve(method="gdmp_admm", **_LATE)
    large = 60, 60  # enough for multigrid
    _delay(cg.Grid(large), _corners(large), kinds[0]).solve(method="gdmp_admm", max_iters=5)


@_family
def spectral() -> None:
    for objective, (size, boolean) in itertools.product(
        _OBJECTIVES, [(12, False), (12, True), (1200, False), (1200, True)]
    ):
        base, chords = _ring(size, 1), _ring(size, 3)
        problem = cg.formation_problem(base, chords, objective, budget=3, boolean=boolean)
        problem.solve(method="spectral", max_iters=30)
    for objective in _OBJECTIVES:
        cg.OnlineFormation(_ring(12, 1), objective, budget=1, horizon=2).offer(0, 5)


@_family
def trees() -> None:
    pairs = list(itertools.combinations(range(8), 2))
    offers = cg.Graph(pairs, weights=1 + np.random.default_rng(0).random(len(pairs)))
    problem = cg.formation_problem(cg.Graph([], 8), offers, _OBJECTIVES[0], budget=7, boolean=True)
    problem.solve(method="spectral", exact=True)


@_family
def resistances() -> None:
    for shape in ((6, 6), (60, 60), (16, 16, 16)):
        w = cp.Variable(shape, nonneg=True)
        resistance = cg.effective_resistance(cg.Grid(shape), w, *_corners(shape))
        problem = cp.Problem(cp.Minimize(cp.sum(w)), [resistance <= 1])
        problem.solve(method="spectral", max_iters=5)


@_family
def mixing() -> None:
    w = cp.Variable(6)
    cp.Problem(cp.Minimize(cg.mixing_rate(_ring(6, 1), w))).solve(method="spectral")


@_family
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
    for solve in _families:
        print(f"compiling for {solve.__name__}", end=": ", flush=True)
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # most solves are cut short
            solve()
        print(f"{time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()

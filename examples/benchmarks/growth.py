"""How time and memory grow from a usual size to ten times the nodes, and a first solve's wait."""

import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from unittest.mock import patch

import consensus
import cvxpy as cp
import harness
import landscapes
import networks
import numpy as np
import spectral
import terms
import transport
from harness import Settings, Table, duration, in_new_process, peak_memory

import cvxgraph as cg


def grid(scheme: str, side: int) -> cp.Problem:
    return landscapes.rough(side, scheme).problem()


def under(model: terms.Model, side: int, scheme: str = "forward") -> cp.Problem:
    return terms.problem(landscapes.rough(side, scheme), model)


def metric(side: int) -> cp.Problem:
    return landscapes.metric_problem(landscapes.rough(side, "forward"))


def formation(objective: str, side: int) -> cp.Problem:
    """A fifth of the nodes get a candidate, which reaches up to two steps along each axis."""
    rng = np.random.default_rng(0)
    tails = rng.integers(3, side - 3, (2, side * side // 5))
    heads = tails + rng.integers(-2, 3, tails.shape)
    ends = [np.ravel_multi_index(end, (side, side)) for end in (tails, heads)]
    candidates = cg.Graph(np.transpose(ends), side * side)
    return cg.formation_problem(networks.lattice(side), candidates, objective, budget=side)


def agents(side: int) -> cp.Problem:
    return consensus.build(consensus.regular(side * side))


# Each is built from the square root of its number of nodes. That of the larger problem is given.
CASES: dict[str, tuple[Callable[[int], cp.Problem], str, int]] = {
    "forward grid": (partial(grid, "forward"), "gdmp_admm", 1000),
    "upwind grid": (partial(grid, "upwind"), "gdmp_admm", 1000),
    "forward grid with smoothness": (partial(under, terms.smoothness), "gdmp_admm", 1000),
    "upwind grid with smoothness": (
        partial(under, terms.smoothness, scheme="upwind"),
        "gdmp_admm",
        1000,
    ),
    "forward grid with total variation": (partial(under, terms.variation), "gdmp_admm", 1000),
    "anisotropic metric": (metric, "gdmp_admm", 1000),
    "`gdmp_flow` on a lattice": (transport.lattice_problem, "gdmp_flow", 500),
    "algebraic connectivity": (partial(formation, "algebraic_connectivity"), "spectral", 316),
    "log spanning trees": (partial(formation, "log_spanning_trees"), "spectral", 316),
    "total resistance": (partial(formation, "total_effective_resistance"), "spectral", 316),
    "corridor of least resistance": (spectral.corridor, "spectral", 700),
    "consensus, least squares": (agents, "consensus_admm", 60),
}


def measure(title: str, side: int) -> list[str]:
    build, method, _ = CASES[title]
    sides = max(round(side / 10**0.5), 8), side
    harness.solve(build(min(sides[0], 60)), method=method)  # loads the kernels
    before = peak_memory()
    times = [harness.once(build(n), method).seconds for n in sides]
    nodes, used = " → ".join(f"{n * n:,}" for n in sides), (peak_memory() - before) / side**2
    return [title, nodes, " → ".join(map(duration, times)), f"{round(used, -1):,.0f}"]


def first_solve(scheme: str, side: int) -> float:
    return harness.once(landscapes.lens(side, scheme).problem(), "gdmp_admm").seconds


def with_empty_cache(scheme: str, side: int) -> list[str]:
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        seconds = in_new_process(first_solve, scheme, side)
    return [f"lens, {side} x {side}, {scheme}", duration(seconds)]


def tables(settings: Settings) -> Iterator[Table]:
    rows = [
        in_new_process(measure, name, settings.size(case[2], 10)) for name, case in CASES.items()
    ]
    yield Table("growth", ["problem", "nodes", "time", "bytes a node"], rows)
    rows = [with_empty_cache(scheme, settings.size(100)) for scheme in ("forward", "upwind")]
    yield Table("compiling", ["problem", "first solve"], rows)

"""Bounds and one budget, on grids and graphs, against stock cvxpy and published values."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import cvxgraph as cg
from tests.reference import Twin, assert_encloses, assert_solved, landscape, lens

SCHEMES = ["forward", "upwind"]


@pytest.mark.parametrize(
    ("n", "scheme", "optimum"),
    [
        (40, "forward", 6.009017),
        (40, "upwind", 6.025267),
        (100, "forward", 14.870512),
        (100, "upwind", 14.883913),
        (300, "forward", 44.432935),
    ],
)
def test_the_lens_table(n, scheme, optimum):
    problem = lens(n, scheme)
    problem.solve(method="gdmp_admm")
    assert_solved(problem, optimum)
    assert problem.solver_stats.num_iters <= 150  # whatever the size


@pytest.mark.parametrize(("scheme", "optimum"), [("forward", 6.009017), ("upwind", 6.025267)])
def test_a_tight_tolerance_is_reachable(scheme, optimum):
    problem = lens(40, scheme)
    problem.solve(method="gdmp_admm", tol=1e-6)
    assert_solved(problem, optimum, 1e-6)


def random_grid(seed):
    """Return a builder of a seeded instance, given the scale of its data."""
    rng = np.random.default_rng(seed)
    shape = [(1, 17), (13, 7), (11, 19), (23, 2), (4, 5, 3), (12, 12)][seed // 2 % 6]
    low = landscape(shape, seed, rng.choice([0.2, 1.0, 2.0]))
    if rng.random() < 0.4:
        low[:, shape[1] // 2] *= 300  # a thin wall
    if rng.random() < 0.3:
        low *= rng.random(shape) < 0.7
    cells = [tuple(cell) for cell in rng.permutation(np.argwhere(np.ones(shape)))]
    sources, targets = cells[: rng.integers(1, 3)], cells[3 : 3 + rng.integers(1, 4)]
    mask = np.zeros(shape, bool)
    if min(shape) > 3 and rng.random() < 0.5:
        mask[tuple(np.transpose(cells[-low.size // 12 :]))] = True
    spacing = rng.choice([0.5, 1, 3], len(shape)) if rng.random() < 0.5 else 1
    grid = cg.Grid(shape, scheme=SCHEMES[seed % 2], spacing=spacing, mask=mask)
    high = low + rng.choice([0.5, 5]) * landscape(shape, seed + 1) if rng.random() < 0.7 else None
    budget = low.sum() + rng.choice([0.02, 0.3, 2]) * low.size

    def builder(scale, **cost):
        def build(distance):
            w = cp.Variable(shape)
            limits = [w >= scale * low, cp.sum(w) <= scale * budget]
            limits += [] if high is None else [w <= scale * high]
            return cp.Maximize(distance(grid, w, sources, targets, **cost)), limits

        return build

    return builder


@pytest.mark.parametrize("seed", [*range(36), 295, 329])
def test_random_grids_in_any_units(seed):
    builder = random_grid(seed)
    twin = Twin(builder(1))
    assert twin.check().certified
    for scale in (1e-6, 1e6):
        problem = cp.Problem(*builder(scale)(cg.geodesic_distance))
        problem.solve(method="gdmp_admm")
        assert_solved(problem, scale * twin.optimum)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(2, 8))
def test_bounds_hold_at_every_stopping_iteration(seed):
    twin = Twin(random_grid(seed)(1))
    for limit in [1, 2, 3, 5, 8, 13, 21, 34]:
        twin.problem.solve(method="gdmp_admm", max_iters=limit, tol=1e-9)
        report = twin.problem.solver_stats.extra_stats
        assert_encloses(report, twin.optimum)
        assert report.lower_bound - 1e-9 <= twin.problem.value <= twin.optimum * (1 + 1e-6)
        assert max(np.max(c.violation()) for c in twin.problem.constraints) < 1e-7


@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
@pytest.mark.parametrize("flow_norm", [1, 2, np.inf])
@pytest.mark.parametrize("seed", [2, 3, 8, 9])
def test_flow_costs_on_grids(seed, flow_norm, power):
    assert Twin(random_grid(seed)(1, flow_norm=flow_norm, power=power)).check().certified


def random_graph(seed, grouped):
    rng = np.random.default_rng(seed)
    ring = np.column_stack([np.arange(25), np.roll(np.arange(25), -1)])
    edges = np.r_[ring, rng.integers(0, 27, (55, 2))]  # with self-loops and parallel edges
    groups = rng.permutation(np.r_[np.arange(30), rng.integers(0, 30, 50)]) if grouped else None
    return cg.Graph(edges, 29, directed=bool(seed % 2), groups=groups)


@pytest.mark.parametrize(("flow_norm", "power"), [(2, 1), (1, 1), (np.inf, 1), (2, 2), (1, 1.5)])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_graphs(seed, grouped, flow_norm, power):
    graph = random_graph(seed, grouped)
    low = landscape(graph.num_groups, seed)

    def build(distance):
        w = cp.Variable(graph.num_groups)
        delay = distance(graph, w, [0, 3], [12], flow_norm=flow_norm, power=power)
        return cp.Maximize(delay), [w >= low, w <= 4 * low, cp.sum(w) <= 1.2 * low.sum()]

    assert Twin(build).check().certified


def marshes(n):
    mask = gaussian_filter(np.random.default_rng(0).standard_normal((n, n)), 0.8) > 0.2
    mask[:, [0, -1]] = False
    return mask


def maze(n):
    mask = np.zeros((n, n), bool)
    for turn, row in enumerate(range(2, n - 1, 3)):
        mask[row, slice(1, None) if turn % 2 else slice(-1)] = True
    return mask


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("shape", "options", "sources", "targets"),
    [
        ((61, 59), {}, [(i, 0) for i in range(61)], [(0, 58), (60, 58), (30, 40)]),
        ((70, 70), {"mask": maze(70)}, [(0, 0)], [(69, 35)]),
        ((90, 90), {"mask": marshes(90)}, [(i, 0) for i in range(90)], [(5, 89), (80, 89)]),
        ((58, 60), {"spacing": (1, 20)}, [(3, 3)], [(50, 50)]),
        ((15, 15, 14), {}, [(1, 1, 1)], [(13, 12, 12)]),
    ],
    ids=["sets", "maze", "marshes", "stretched", "3-D"],
)
def test_grids_large_enough_for_multigrid(shape, options, sources, targets, scheme):
    """Clarabel is slow here, so the flow is checked as a certificate, from first principles."""
    grid, low, w = cg.Grid(shape, scheme=scheme, **options), landscape(shape, 0), cp.Variable(shape)
    phi = cp.Variable(shape)
    limits = [w >= low, cp.sum(w) <= 1.2 * low.sum(), cg.gradient_cone(grid, phi, w)]
    starts, ends = tuple(np.transpose(sources)), tuple(np.transpose(targets))
    problem = cp.Problem(
        cp.Maximize(phi[targets[0]]), [*limits, phi[starts] == 0, phi[ends] == phi[targets[0]]]
    )
    problem.solve(method="gdmp_admm")
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters < 1500
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-7

    flow = np.moveaxis(problem.solver_stats.extra_stats.flow, -1, 0)
    arriving = [np.roll(f, 1, axis) for axis, f in enumerate(flow)]
    net = sum(arriving) - flow.sum(axis=0)
    assert net[ends].sum() == pytest.approx(1, abs=1e-3)
    net[starts] = net[ends] = 0
    assert np.abs(net).sum() < 1e-3
    if scheme == "upwind":
        flow = np.maximum(arriving, 0) + np.maximum(-flow, 0)
    size = np.linalg.norm(np.moveaxis(flow, 0, -1) * grid.spacing, axis=-1)
    assert (low * size).sum() + 0.2 * low.sum() * size.max() <= problem.value * 1.0011

"""The geodesic atoms on their own: values, gradients, conic forms and bad input."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import skfmm

import cvxgraph as cg
from tests.reference import Twin, flat, landscape, slope_norms

SHAPE, ENDS = (4, 5), ([(0, 0)], [(3, 4), (1, 4)])
W = landscape(SHAPE, 0, 0.5)
GRIDS = [cg.Grid(SHAPE, scheme=scheme, spacing=(1, 2)) for scheme in ("forward", "upwind")]


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS, None])
@pytest.mark.parametrize(("flow_norm", "power"), [(1, 1), (2, 1), (np.inf, 1), (2, 2), (1, 3)])
@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_plain_solvers_take_the_distance(grid, flow_norm, power, solver):
    def build(distance):
        w = cp.Variable(SHAPE)
        delay = distance(grid, w, *ENDS, flow_norm=flow_norm, power=power)
        return cp.Maximize(delay), [w >= W, cp.sum(w) <= 1.3 * W.sum()]

    twin = Twin(build)
    assert twin.problem.solve(solver=solver) == pytest.approx(twin.optimum, rel=1e-3)


@pytest.mark.parametrize("method", [None, "gdmp_admm"])
@pytest.mark.parametrize("power", [1.5, 2, 3])
def test_congestion_on_parallel_edges_has_a_closed_form(power, method):
    graph, w, phi = cg.Graph([(0, 1)] * 3), np.array([1.0, 2, 5]), cp.Variable(2)
    expected = (w ** (-1 / (power - 1))).sum() ** (1 - power)
    problem = cp.Problem(cp.Maximize(phi[1] - phi[0] - cg.gradient_cost(graph, phi, w, power)))
    assert problem.solve(method=method) == pytest.approx(expected, rel=1e-3)
    assert cg.geodesic_distance(graph, w, 0, 1, power=power).value == pytest.approx(expected)


@pytest.mark.parametrize("p", [1, 2, np.inf])
@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_the_gradient_norm_has_the_stock_value(grid, p):
    expected = slope_norms(grid, cp.Constant(W), p).value
    np.testing.assert_allclose(flat(cg.gradient_norm(grid, W, p)).value, expected)


METRIC = W[..., None, None] * np.array([[2, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("atom", "point"),
    [
        (lambda x: cg.geodesic_distance(GRIDS[0], x, *ENDS), W),
        (lambda x: cg.geodesic_distance(GRIDS[1], x, *ENDS), W),
        (lambda x: cg.geodesic_distance(GRIDS[1], x, *ENDS, power=2), W),
        (lambda x: cg.geodesic_distance(GRIDS[0], x[:], *ENDS), METRIC),
        (lambda x: cg.gradient_norm(GRIDS[0], x), W),
        (lambda x: cg.gradient_norm(GRIDS[1], x, 1), W),
        (lambda x: cg.gradient_cost(GRIDS[0], x, W, 3), W),
        (lambda x: cg.gradient_cost(GRIDS[1], W, x, 2), W),
        (lambda x: cg.metric_norm(x[:], "nuc"), METRIC),
    ],
)
def test_gradients_match_finite_differences(atom, point):
    x, step = cp.Variable(point.shape), 1e-3 * np.random.default_rng(1).standard_normal(point.shape)
    step = step + step.mT if point.ndim == 4 else step
    expr, values = atom(x), []
    for x.value in (point - step, point + step, point):
        values.append(np.ravel(expr.value, order="F"))
    change = expr.grad[x].T @ step.ravel(order="F")
    np.testing.assert_allclose(change, (values[1] - values[0]) / 2, rtol=2e-2, atol=1e-6)


def test_one_variable_on_two_domains_stays_two_atoms():
    w = cp.Variable(SHAPE)
    total = sum(cg.geodesic_distance(grid, w, *ENDS) for grid in GRIDS)
    problem = cp.Problem(cp.Maximize(total), [w == W])
    problem.solve(solver=cp.CLARABEL)
    expected = sum(cg.geodesic_distance(grid, W, *ENDS).value for grid in GRIDS)
    assert problem.solution.opt_val == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("shape", [(31, 17), (7, 8, 9)])
def test_fast_marching_matches_scikit_fmm(shape):
    w, start = landscape(shape, 0), np.ones(shape)
    source, target, spacing = (3,) * len(shape), (0,) * len(shape), [1, 2, 0.5][: len(shape)]
    start[source] = 0
    route = cg.geodesic(cg.Grid(shape, spacing=spacing), w, source, target)
    expected = skfmm.travel_time(start, 1 / w, dx=spacing, order=1)
    np.testing.assert_allclose(route.arrival_time, expected, rtol=1e-9)
    assert (route.path[0], route.path[-1], route.distance) == (
        source,
        target,
        route.arrival_time[target],
    )
    assert (np.abs(np.diff(route.path, axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize("directed", [False, True])
def test_dijkstra_matches_networkx(directed):
    G = nx.relabel_nodes(nx.gnm_random_graph(30, 120, seed=1, directed=directed), str)
    nx.set_edge_attributes(G, dict(zip(G.edges, landscape(120, 0), strict=True)), "weight")
    graph = cg.Graph.from_networkx(G)
    route = cg.geodesic(graph, graph.weights, "0", "7")
    assert (pytest.approx(route.distance), route.path) == nx.single_source_dijkstra(G, "0", "7")


def distance(w=W, sources=(0, 0), targets=(3, 4), grid=GRIDS[0], **cost):
    return cg.geodesic_distance(grid, w, sources, targets, **cost)


def changed(data, index, value):
    data = data.copy()
    data[index] = value
    return data


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: distance(changed(W, (1, 2), np.nan)), r"w\[1, 2\] is nan"),
        (lambda: distance(changed(W, (1, 2), -9999)), r"w\[1, 2\] is -9999"),
        (lambda: distance(W.T), "shape"),
        (lambda: distance(cp.Variable(20)), "shape"),
        (lambda: distance(sources=(4, 0)), r"sources holds \(4, 0\)"),
        (lambda: distance(targets=(-1, 0)), r"targets holds \(-1, 0\)"),
        (lambda: distance(sources=[]), "sources is empty"),
        (lambda: distance(flow_norm=3), "flow_norm"),
        (lambda: distance(power=0.5), "power"),
        (lambda: distance(changed(METRIC, (1, 2, 0, 1), 9)), r"W\[1, 2\].*not symmetric"),
        (
            lambda: distance(changed(METRIC, (1, 2, 0, 0), -1)),
            r"W\[1, 2\].*not positive semidefinite",
        ),
        (lambda: distance(cp.Variable(METRIC.shape)), "not symmetric"),
        (lambda: distance(METRIC, grid=GRIDS[1]), "forward"),
        (lambda: distance(np.ones(1), "a", "z", cg.Graph([("a", "b")])), "'z'"),
        (lambda: cg.metric_norm(METRIC, "max"), "norm"),
        (lambda: cg.metric_bounds(cg.metric_variable(GRIDS[0]), np.nan, 1), "lower"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("value", [changed(METRIC, (1, 2, 0, 1), 9), -METRIC])
def test_a_bad_metric_in_a_parameter_is_named_when_solving(value):
    phi, metric = cp.Variable(SHAPE), cp.Parameter(METRIC.shape, value=value)
    problem = cp.Problem(
        cp.Maximize(phi[3, 4] - phi[0, 0]), [cg.anisotropic_lmi(GRIDS[0], phi, metric)]
    )
    with pytest.raises(ValueError, match=r"not (symmetric|positive semidefinite)"):
        problem.solve(method="gdmp_admm")

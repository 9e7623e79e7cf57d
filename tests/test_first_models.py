"""Models as a new user writes them from the docs. Each agrees with Clarabel, or with the game."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from tests.reference import assert_solved, landscape

CLUB = nx.florentine_families_graph()
NUMBERED = nx.convert_node_labels_to_integers(CLUB)
FRIENDS = cg.Graph.from_networkx(NUMBERED)
STRANGERS = cg.Graph(list(nx.non_edges(NUMBERED))[::4], FRIENDS.num_nodes)
GRID = cg.Grid((8, 12))
BASE = landscape(GRID.shape, 0, 0.3)


def degrees_from_the_laplacian():
    w = cp.Variable(FRIENDS.num_edges, nonneg=True)
    limits = [cp.diag(cg.laplacian(FRIENDS, w)) <= 1]
    return cp.Problem(cp.Maximize(cg.algebraic_connectivity(FRIENDS, w)), limits)


def a_variable_for_each_edge():
    xs = [cp.Variable() for _ in STRANGERS.edges]
    limits = [sum(xs) <= 3, *(x >= 0 for x in xs), *(x <= 1 for x in xs)]
    return cp.Problem(
        cp.Minimize(cg.total_effective_resistance(STRANGERS, xs, base=FRIENDS)), limits
    )


def an_epigraph_and_norms():
    x, t = cp.Variable(STRANGERS.num_edges, nonneg=True), cp.Variable()
    value = cg.algebraic_connectivity(STRANGERS, x, base=FRIENDS)
    return cp.Problem(cp.Maximize(t), [value >= t, cp.norm(x, 1) <= 4, cp.max(x) <= 1])


def a_matrix_of_weights():
    W = cp.Variable((FRIENDS.num_nodes,) * 2, symmetric=True)
    value = cg.total_effective_resistance(FRIENDS, W[tuple(np.transpose(FRIENDS.edges))])
    return cp.Problem(cp.Minimize(value / 15**2), [W >= 0, cp.sum(W) <= 40])


def as_much_removed_as_can_be():
    removed = cp.Variable(FRIENDS.num_edges, bounds=[0, 1])
    return cp.Problem(
        cp.Maximize(cp.sum(removed)), [cg.algebraic_connectivity(FRIENDS, 1 - removed) >= 0.2]
    )


def one_variable_on_two_graphs():
    w, ring = cp.Variable(20, nonneg=True), cg.Graph.from_networkx(nx.cycle_graph(20))
    values = [cg.algebraic_connectivity(graph, w) for graph in (FRIENDS, ring)]
    return cp.Problem(cp.Maximize(sum(values)), [cp.sum(w) <= 20])


def one_variable_for_two_distances():
    w = cp.Variable(20, bounds=[1, 3])
    ring = cg.Graph.from_networkx(nx.cycle_graph(20))
    delays = cg.geodesic_distance(FRIENDS, w, 0, 14), cg.geodesic_distance(ring, w, 0, 7)
    return cp.Problem(cp.Maximize(sum(delays)), [cp.sum(w) <= 26])


def a_loop_over_the_cells():
    u = cp.Variable(GRID.shape)
    limits = [cp.sum(u) <= 10]
    for i, j in np.ndindex(GRID.shape):
        limits += [u[i, j] >= 0, u[i, j] <= (i >= 2)]
    delay = cg.geodesic_distance(GRID, cp.multiply(BASE, 1 + 3 * u), (4, 0), (4, 11))
    return cp.Problem(cp.Maximize(delay), limits)


def the_worst_case_as_an_epigraph():
    w, t = cp.Variable(GRID.size), cp.Variable()
    cells = w.reshape(GRID.shape, order="C")
    limits = [cg.geodesic_distance(GRID, cells, start, (4, 11)) >= t for start in [(0, 0), (7, 2)]]
    return cp.Problem(cp.Maximize(t), [*limits, w >= 1, w <= 4, sum(w) <= 120])


def a_fine_on_each_shortfall():
    u = cp.Variable(GRID.shape, nonneg=True)
    delays = [cg.geodesic_distance(GRID, BASE + u, start, (4, 11)) for start in [(0, 0), (7, 3)]]
    return cp.Problem(cp.Minimize(cp.sum(u) + 10 * sum(cp.pos(18 - d) for d in delays)), [u <= 2])


def named_nodes():
    graph, x = cg.Graph.from_networkx(CLUB), cp.Variable(20)
    delay = cg.geodesic_distance(graph, graph.weights + x, "Pazzi", {"Lamberteschi", "Peruzzi"})
    return cp.Problem(cp.Maximize(delay), [x >= 0, x <= graph.weights, x @ np.arange(1, 21) <= 30])


@pytest.mark.parametrize(
    "write",
    [
        degrees_from_the_laplacian,
        a_variable_for_each_edge,
        an_epigraph_and_norms,
        a_matrix_of_weights,
        as_much_removed_as_can_be,
        one_variable_on_two_graphs,
        one_variable_for_two_distances,
        a_loop_over_the_cells,
        the_worst_case_as_an_epigraph,
        a_fine_on_each_shortfall,
        named_nodes,
    ],
)
def test_a_dedicated_method_takes_it_and_proves_its_gap(write):
    problem = write()
    problem.solve(method="cvxgraph")
    assert_solved(problem, write().solve(solver=cp.CLARABEL))
    assert problem.solver_stats.extra_stats.certified


def links_as_a_python_sum():
    x = cp.Variable(STRANGERS.num_edges, boolean=True)
    return cp.Maximize(cg.algebraic_connectivity(STRANGERS, x, base=FRIENDS)), [sum(x) <= 4]


def a_share_of_the_links():
    x = cp.Variable(STRANGERS.num_edges, nonneg=True)
    mean_resistance = cg.total_effective_resistance(STRANGERS, x, base=FRIENDS) / 105
    return cp.Minimize(mean_resistance), [x <= 1, cp.mean(x) <= 4 / x.size]


def a_count_as_a_product():
    x = cp.Variable(STRANGERS.num_edges, integer=True)
    value = cg.log_spanning_trees(STRANGERS, x, base=FRIENDS)
    return cp.Minimize(-value), [x >= 0, x <= 1, np.full(x.size, 250) @ x <= 1000]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("write", "objective"),
    [
        (links_as_a_python_sum, "algebraic_connectivity"),
        (a_share_of_the_links, "total_effective_resistance"),
        (a_count_as_a_product, "log_spanning_trees"),
    ],
)
def test_an_online_model_plays_the_game(write, objective):
    problem = cp.Problem(*write())
    problem.solve(method="online_primal_dual")
    game = cg.OnlineFormation(FRIENDS, objective, budget=4, horizon=STRANGERS.num_edges)
    assert problem.variables()[0].value.tolist() == [game.offer(*edge) for edge in STRANGERS.edges]
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) < 1e-12

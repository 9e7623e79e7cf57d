"""Circuits with diagonals, harmonic means and many patches, against SciPy and stock cvxpy."""

import math
import pickle
from itertools import combinations

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import cvxgraph as cg
from cvxgraph.backends.spectral.oracles.table import oracle_of

STEPS = (1, 0), (0, 1), (1, 1), (1, -1)
KINDS = [(True, "conductance"), (False, "resistance"), (True, "resistance")]


def wires(grid):
    """List each resistor's two cells, its step, and its factor on the mean weight."""
    (hx, hy), found = grid.spacing, []
    ratios = hy / hx, hx / hy, *[math.sqrt(hx * hy) / math.hypot(hx, hy)] * 2
    number = np.arange(grid.size).reshape(grid.shape)
    number = np.pad(
        number if grid.mask is None else np.where(grid.mask, -1, number), 1, constant_values=-1
    )
    for k, (down, right) in enumerate(STEPS[: 4 if grid.diagonals else 2]):
        other = np.roll(number, (-down, -right), (0, 1))
        both = (number >= 0) & (other >= 0)
        found += [(a, b, k, ratios[k]) for a, b in zip(number[both], other[both], strict=True)]
    return map(np.array, zip(*found, strict=True))


def conductances(grid, w, average):
    a, b, _, ratio = wires(grid)
    u, v = np.ravel(w)[a], np.ravel(w)[b]
    return ratio * ((u + v) / 2 if average == "conductance" else 2 * u * v / (u + v))


def incidence(size, a, b, patches):
    """Each patch becomes one node. They come first, and the very first is the ground."""
    node = len(patches) + np.arange(size)
    for k, patch in enumerate(patches):
        node[np.ravel(patch)] = k
    ends = np.unique(np.r_[node[a], node[b]], return_inverse=True)[1].reshape(2, -1)
    nodes = sp.eye_array(ends.max() + 1, format="csr")
    return (nodes[ends[0]] - nodes[ends[1]])[:, 1:]


def pairs(edges, count):
    unit = np.eye(count, edges.shape[1], -1)
    return [unit[i] - unit[j] for i, j in combinations(range(count), 2)]


def by_scipy(grid, w, patches, average):
    a, b, *_ = wires(grid)
    edges = incidence(grid.size, a, b, patches)
    factor = splu(sp.csc_array(edges.T @ sp.diags_array(conductances(grid, w, average)) @ edges))
    return sum(supply @ factor.solve(supply) for supply in pairs(edges, len(patches)))


def in_stock_cvxpy(grid, w, patches, average):
    """A flow for each pair. In series, each cell's half of a resistor spends its own power."""
    (a, b, _, ratio), w = wires(grid), cp.vec(w, order="C")
    edges, total, rules = incidence(grid.size, a, b, patches), 0, []
    parts = [(w[a] + w[b]) / 2] if average == "conductance" else [2 * w[a], 2 * w[b]]
    for supply in pairs(edges, len(patches)):
        rules.append(edges.T @ (flow := cp.Variable(a.size)) == supply)
        for part in parts:
            c, power = cp.multiply(ratio, part), cp.Variable(a.size)
            rules.append(cp.SOC(power + c, cp.vstack([power - c, 2 * flow]), axis=0))
            total += cp.sum(power)
    return total, rules


def landscape(shape, diagonals, count):
    """Return a grid with a lake, rough weights with a road, and patches of 1 to 4 cells."""
    rng, (rows, columns) = np.random.default_rng(0), shape
    lake = np.zeros(shape, bool)
    lake[rows // 2 : 3 * rows // 4, columns // 3 : columns // 2] = True
    w = np.exp(rng.normal(size=shape))
    w[:, 2 * columns // 3] /= 1000
    patches = np.zeros((count, *shape), bool)
    for k, column in enumerate(np.linspace(0, columns - 1, count).astype(int)):
        patches[k, (slice(0, 2), -1, -1)[k % 3], column : column + 1 + (k % 3 != 2)] = True
    patches[1:] &= ~patches[:-1]
    return cg.Grid(shape, spacing=(1, 1.5), mask=lake, diagonals=diagonals), w, list(patches)


def atom(grid, w, patches, average, **more):
    if len(patches) == 2:
        return cg.effective_resistance(grid, w, *patches, average=average, **more)
    return cg.total_effective_resistance(grid, w, among=patches, average=average, **more)


@pytest.mark.parametrize(("diagonals", "average"), KINDS)
@pytest.mark.parametrize(("shape", "count"), [((6, 7), 2), ((57, 62), 5)])
def test_values_and_gradients(shape, count, diagonals, average):
    grid, w, patches = landscape(shape, diagonals, count)
    x = cp.Variable(shape, value=w / 3)
    resistance = pickle.loads(pickle.dumps(atom(grid, x, patches, average, base=2 * w / 3)))
    assert resistance.value == pytest.approx(by_scipy(grid, w, patches, average), rel=1e-8)
    step = 1e-4 * w * np.random.default_rng(1).random(shape)
    up, down = (by_scipy(grid, w + sign * step, patches, average) for sign in (1, -1))
    (gradient,) = resistance.grad.values()
    assert gradient.T @ step.ravel("F") == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.mark.parametrize(("diagonals", "average"), KINDS)
def test_lattice_multigrid_serves_them_all(diagonals, average):
    grid, w, patches = landscape((57, 62), diagonals, 5)
    term = atom(grid, w, patches, average).term()
    network = oracle_of(term, None).pattern
    assert network.solve(term.weights(w.ravel()), 1e-6).factor is None
    poisson = getattr(network._poisson, "_poisson", network._poisson)
    assert poisson._embedding.hubs.size > 1
    assert poisson._rate < 0.5


@pytest.mark.parametrize(("diagonals", "average"), KINDS)
def test_each_current_is_that_of_one_resistor(diagonals, average):
    grid, w, patches = landscape((6, 7), diagonals, 2)
    found, (a, b, step, _) = cg.circuit(grid, w, *patches, average=average), wires(grid)
    assert found.resistance == pytest.approx(by_scipy(grid, w, patches, average))
    volts, expected = found.voltage.ravel(), np.zeros((grid.size, 4 if diagonals else 2))
    expected[a, step] = conductances(grid, w, average) * (volts[a] - volts[b])
    np.testing.assert_allclose(found.current, expected.reshape(6, 7, -1), atol=1e-8)
    assert found.current[:, 3, 1:3].sum() - found.current[:, 4, 3:].sum() == pytest.approx(1)


def test_a_road_of_one_cell_lies_in_series():
    w, sides = np.ones((5, 9)), [np.indices((5, 9))[1] == column for column in (0, 8)]
    w[:, 4], grid = 1e-3, cg.Grid((5, 9))
    assert atom(grid, w, sides, "resistance").value == pytest.approx((7 + 1000) / 5)
    assert atom(grid, w, sides, "conductance").value == pytest.approx((6 + 4 / 1.001) / 5)
    w[:, 4] = 0
    assert atom(grid, w, sides, "resistance").value == math.inf
    assert cg.circuit(grid, w, *sides, average="resistance").resistance == math.inf


def test_a_road_between_two_cells():
    w, ends = np.ones((21, 21)), [(10, 1), (10, 19)]
    w[:, 10] = 1e-3
    assert atom(cg.Grid(w.shape), w, ends, "resistance").value == pytest.approx(49.5, abs=0.01)


def test_a_diagonal_passes_between_two_masked_cells():
    grid = cg.Grid((2, 2), mask=np.eye(2), diagonals=True)
    assert cg.circuit(grid, 1, (0, 1), (1, 0)).resistance == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    ("count", "diagonals", "average"), [(2, *KINDS[0]), (2, *KINDS[1]), (3, *KINDS[2])]
)
def test_designs_agree_with_stock_cvxpy(count, diagonals, average):
    grid, w, patches = landscape((5, 6), diagonals, count)
    x = cp.Variable(grid.shape, bounds=[0, 2])
    power, rules = in_stock_cvxpy(grid, w + x, patches, average)
    best = cp.Problem(cp.Minimize(power), [*rules, cp.sum(x) <= 6]).solve(cp.CLARABEL)
    resistance = atom(grid, w + x, patches, average)
    problem = cp.Problem(cp.Minimize(resistance), [cp.sum(x) <= 6])
    assert problem.solve(cp.CLARABEL) == pytest.approx(best, rel=1e-5)
    cheapest = cp.Problem(cp.Minimize(cp.sum(x)), [resistance <= best])
    for each, value, tol in (problem, best, 1e-3), (problem, best, 1e-6), (cheapest, 6, 1e-3):
        each.solve(method="spectral", tol=tol)
        report = each.solver_stats.extra_stats
        assert each.status == cp.OPTIMAL
        assert report.lower_bound * (1 - 1e-5) <= value <= report.upper_bound * (1 + 1e-5)


@pytest.mark.parametrize("count", [2, 4])
def test_the_interior_point_method_proves_the_same(monkeypatch, count):
    from cvxgraph.backends.spectral import solve

    grid, w, patches = landscape((5, 6), True, count)
    x = cp.Variable(grid.shape, bounds=[0, 2])
    problem = cp.Problem(cp.Minimize(atom(grid, w + x, patches, "resistance")), [cp.sum(x) <= 6])
    best = problem.solve(cp.CLARABEL)
    monkeypatch.setattr(solve, "_plan", lambda i, loop, s: [loop.stage(solve.INTERIOR_POINT, i, s)])
    assert problem.solve(method="spectral", tol=1e-6) == pytest.approx(best, rel=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("count", [2, 4])
def test_a_large_design_is_proved_by_admm(count):
    grid, w, patches = landscape((57, 62), True, count)
    x = cp.Variable(grid.shape, bounds=[0, 2])
    problem = cp.Problem(cp.Minimize(atom(grid, w + x, patches, "resistance")), [cp.sum(x) <= 300])
    value = problem.solve(method="spectral")
    assert problem.status == cp.OPTIMAL
    assert problem.solver_stats.extra_stats.engines == ("ADMM",)
    assert value == pytest.approx(by_scipy(grid, w + x.value, patches, "resistance"), rel=1e-4)


@pytest.mark.parametrize("count", [2, 3])
def test_whole_cells_agree_with_brute_force(count):
    grid, w, patches = landscape((3, 5), True, count)
    x, unit = cp.Variable(grid.shape, boolean=True), np.eye(15).reshape(15, 3, 5)
    resistance = atom(grid, w + 3 * x, patches, "resistance")
    value = cp.Problem(cp.Minimize(resistance), [cp.sum(x) <= 2]).solve(
        method="spectral", exact=True, tol=1e-5
    )
    values = [
        by_scipy(grid, w + 3 * (u + v), patches, "resistance") for u, v in combinations(unit, 2)
    ]
    assert value == pytest.approx(min(values), rel=1e-5)


def test_whole_edges_must_join_every_patch():
    graph = cg.Graph.from_networkx(nx.circular_ladder_graph(3))
    x, lengths = cp.Variable(9, boolean=True), np.random.default_rng(0).uniform(1, 2, 9)
    total = cg.total_effective_resistance(graph, cp.multiply(lengths, x), among=[0, 5, [1, 3]])
    value = cp.Problem(cp.Minimize(total), [cp.sum(x) <= 3]).solve(method="spectral", exact=True)

    def of(edges):
        x.value = 1.0 * np.isin(np.arange(9), edges)
        return total.value

    assert value == pytest.approx(min(map(of, combinations(range(9), 3))), rel=1e-3)


def test_all_places_are_the_default():
    graph, w = cg.Graph.from_networkx(nx.petersen_graph()), np.arange(1.0, 16)
    among = cg.total_effective_resistance(graph=graph, w=w, among=range(10))
    assert among.value == pytest.approx(cg.total_effective_resistance(graph, w).value)
    grid, w, _ = landscape((4, 4), True, 2)
    total = cg.total_effective_resistance(grid, w, average="resistance")
    cells = list(np.flatnonzero(~grid.mask)[:, None])
    assert total.value == pytest.approx(by_scipy(grid, w, cells, "resistance"))


def test_a_patch_that_cannot_be_joined_is_named():
    x = cp.Variable(3, bounds=[0, 1])
    total = cg.total_effective_resistance(
        cg.Graph([("a", "b"), ("b", "c"), ("d", "e")]), x, among=["a", "c", "e"]
    )
    problem = cp.Problem(cp.Minimize(total))
    with pytest.warns(UserWarning, match="'a'.* to .*'e'"):
        problem.solve(method="spectral")
    assert problem.status == cp.INFEASIBLE


def test_the_online_game_refuses_patches():
    x, base = cp.Variable(1, boolean=True), cg.Graph([(0, 1), (1, 2), (2, 3)])
    total = cg.total_effective_resistance(cg.Graph([(0, 3)]), x, base=base, among=[0, 1, 3])
    with pytest.raises(cg.StructureError, match="three measures"):
        cp.Problem(cp.Minimize(total), [cp.sum(x) <= 1]).solve(method="online_primal_dual")


@pytest.mark.parametrize("average", ["conductance", "resistance"])
def test_the_plotted_current_counts_the_diagonals(average):
    """Between two full sides, the same current passes every column."""
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    from cvxgraph import plot

    grid, sides = cg.Grid((2, 5), diagonals=True), [[(0, k), (1, k)] for k in (0, 4)]
    ax = plot.current(grid, 1, *sides, average=average, ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.images[0].get_array()[:, 1:-1], 0.5)
    w = np.ones((2, 1)) * [1, 1, 0.01, 1, 1]
    ax = plot.voltage(grid, w, *sides, average=average, ax=Figure().add_subplot())
    assert ax.images[0].get_array().max() == pytest.approx(atom(grid, w, sides, average).value)


GRID, EDGE = cg.Grid((4, 4)), cg.Graph([(0, 1)])


@pytest.mark.parametrize(
    ("domain", "options", "message"),
    [
        (GRID, {"among": [(0, 0)]}, "at least two"),
        (GRID, {"among": [(0, 0), [(1, 1), (0, 0)]]}, r"among\[0\] and among\[1\] share \(0, 0\)"),
        (GRID, {"among": [(0, 0), (4, 0)]}, r"among\[1\]"),
        (GRID, {"among": np.eye(4, dtype=int)}, "must be a list"),
        (GRID, {"among": np.where(np.eye(4)[:2])}, "must be a list"),
        (EDGE, {"among": np.ones(2, bool)}, "must be a list"),
        (GRID, {"average": "harmonic"}, "average must be"),
        (EDGE, {"average": "resistance"}, "needs a Grid"),
        (cg.Grid((4, 4), heading=90, elongation=2), {}, "takes no heading"),
    ],
)
def test_bad_input_is_named(domain, options, message):
    with pytest.raises(ValueError, match=message):
        cg.total_effective_resistance(domain, 1, **options)

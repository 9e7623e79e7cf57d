"""Supplies and trip tables: values, gradients, the forms of their data, and bad data."""

import copy
import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cvxgraph as cg
from tests import reference

RING = cg.Graph([("a", "b"), ("b", "c"), ("c", "a")], directed=True)
TIMES = np.array([1.0, 2.0, 4.0])
PATH = cg.Graph([(0, 1), (1, 2)], directed=True)
ISLANDS = cg.Graph([("a", "b"), ("c", "d")])
WALL = np.arange(20).reshape(4, 5) % 5 == 2
LAKE = cg.Grid((4, 5), mask=WALL & (np.arange(4) < 3)[:, None], spacing=(1, 2))


@pytest.mark.parametrize("scheme", ["upwind", "forward"])
def test_a_shifted_disc_costs_its_mass_times_the_shift(scheme):
    y, x = np.mgrid[:12, :20]
    disc = 1.0 * (np.hypot(y - 6, x - 5) <= 3)
    grid = cg.Grid(disc.shape, scheme=scheme, spacing=(3, 0.5))
    cost = cg.transport_cost(grid, 1, disc - np.roll(disc, 4, axis=1))
    assert cost.value == pytest.approx(disc.sum() * 4 * 0.5, rel=1e-6)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_on_a_path_each_edge_carries_the_supply_behind_it(power):
    supply, w = np.array([3, -1, -4, 0, 2]), cp.Variable(4, value=[1, 2, 3, 4])
    cost = cg.transport_cost(cg.Graph(nx.path_graph(5)), w, supply, power=power)
    rates = np.abs(np.cumsum(supply)[:-1]) ** power
    assert cost.value == pytest.approx(rates @ w.value, rel=1e-6)
    assert cost.grad[w].toarray().ravel() == pytest.approx(rates, rel=1e-3)


@pytest.mark.parametrize(
    ("domain", "ends"),
    [
        (LAKE, [(0, 0), (0, 4), (3, 1)]),
        (cg.Grid((4, 5), scheme="forward"), [(0, 0), (2, 4), (3, 2)]),
        (cg.Graph([(0, 1), (0, 2), (1, 2), (2, 3)], groups=[0, 0, 1, 2]), [0, 1, 3]),
    ],
)
def test_a_travel_cost_sums_distances_even_where_no_tree_gives_them(domain, ends):
    (a, b, c), shape = ends, domain._weight_shape
    trips, w = {(a, b): 2, (a, c): 3, (c, b): 1, (b, b): 9}, cp.Variable(shape)
    w.value = lengths = reference.landscape(shape, 0)
    each = sum(amount * cg.geodesic_distance(domain, w, *pair) for pair, amount in trips.items())
    total, expected = cg.total_travel_cost(domain, w, trips), each.value
    assert total.value == pytest.approx(expected, rel=1e-6)
    assert total.grad[w].toarray() == pytest.approx(each.grad[w].toarray(), abs=1e-3)
    solved = cp.Problem(cp.Maximize(total), [w <= lengths]).solve(cp.CLARABEL)
    assert solved == pytest.approx(expected, rel=1e-6)


TABLE = np.array([[5, 0, 10], [0, 0, 0], [0, 2, 0]])
FRAME = pd.DataFrame(TABLE, list("abc"), list("abc"))


@pytest.mark.parametrize(
    "trips",
    [
        {("a", "c"): 10, ("c", "b"): 2, ("b", "a"): 0},
        TABLE,
        TABLE.tolist(),
        np.ma.masked_array(TABLE + 7 * (TABLE == 0), TABLE == 0),
        sp.coo_array(([4, 6, 2], ([0, 0, 2], [2, 2, 1])), shape=(3, 3)),
        FRAME.loc[["c", "a"], ["c", "b", "a"]],
        FRAME.stack(),
        pd.DataFrame(TABLE),
        cp.Constant(TABLE),
        cp.Parameter((3, 3), nonneg=True, value=TABLE),
        {("a", "c"): cp.Parameter(nonneg=True, value=10), ("c", "b"): 2},
    ],
)
def test_every_form_of_a_trip_table(trips):
    assert cg.total_travel_cost(RING, TIMES, trips).value == 40


def test_a_table_goes_by_labels_unless_that_is_ambiguous():
    graph = cg.Graph.from_edgelist([(2, 1), (1, 3)], directed=True)
    from_csv = pd.DataFrame([[0, 7]], [1], ["2", "3"])
    assert cg.total_travel_cost(graph, [1, 5], from_csv).value == 35
    with pytest.raises(ValueError, match=r"by its labels or in the order of graph\.nodes"):
        cg.transport_cost(cg.Graph.from_edgelist([(1, 0)]), 1, pd.Series([1, -1]))


@pytest.mark.parametrize(
    "supply",
    [
        [3, -1, -2],
        {"c": -2, "a": 3, "b": -1},
        pd.Series({"c": -2, "a": 3, "b": -1}),
        np.float32([0.3, -0.1, -0.2]) / np.float32(0.1),
        cp.Parameter(3, value=[3, -1, -2]),
        {"a": cp.Parameter(value=3), "b": -1, "c": -2},
    ],
)
def test_every_form_of_a_supply(supply):
    assert cg.transport_cost(RING, TIMES, supply).value == pytest.approx(7)


@pytest.mark.parametrize("code", [np.nan, -9999, 3.4e38])
def test_codes_under_a_mask_are_no_supply(code):
    supply = np.where(LAKE.mask, code, 0.0)
    supply[0, 0], supply[0, 4] = 2, -2
    distance = cg.geodesic_distance(LAKE, 1, (0, 0), (0, 4)).value
    for given in (supply, np.ma.masked_array(supply, LAKE.mask), {(0, 0): 2, (0, 4): -2}):
        assert cg.transport_cost(LAKE, 1, given).value == pytest.approx(2 * distance)


@pytest.mark.parametrize(
    ("atom", "domain", "data", "words"),
    [
        (cg.transport_cost, RING, [3, -1, -1], "does not balance: it sums to 1"),
        (cg.transport_cost, RING, [1e6, 1 - 1e6, 0], "does not balance"),
        (cg.transport_cost, ISLANDS, [2, -1, 0, -1], "balance where 'a' lies: it sums to 1"),
        (cg.transport_cost, PATH, [1, -3, 2], "1 needs 2 more"),
        (cg.transport_cost, RING, [np.nan, 1, -1], "nan at 'a'"),
        (cg.transport_cost, RING, [1, -1], "shape"),
        (cg.transport_cost, RING, {"z": 1}, "'z', which is not a node"),
        (cg.transport_cost, RING, cp.Variable(3), "holds the variable"),
        (
            cg.transport_cost,
            LAKE,
            np.eye(4, 5) - np.eye(4, 5, 1),
            r"\(1, 2\), which is on a barrier",
        ),
        (cg.total_travel_cost, RING, {("a", "c"): -1}, "from 'a' to 'c' has the amount -1"),
        (cg.total_travel_cost, RING, FRAME.where(FRAME > 0), "nan.*Write 0"),
        (cg.total_travel_cost, PATH, {(0, 2): 1, (2, 1): 5}, "from 2 to 1 has no route"),
        (cg.total_travel_cost, ISLANDS, {("a", "d"): 1}, "from 'a' to 'd' has no route"),
        (cg.total_travel_cost, RING, np.ones((2, 2)), r"needs \(3, 3\)"),
        (cg.total_travel_cost, RING, {"a": {"b": 1}}, r"must be \(origin, destination\)"),
        (cg.total_travel_cost, RING, cp.Parameter((3, 3)), "nonneg=True"),
        (cg.total_travel_cost, LAKE, np.ones((20, 20)), "on a grid, trips must be a dict"),
        (cg.total_travel_cost, LAKE, {((0, 0), (0, 2)): 1}, "on a barrier"),
    ],
)
def test_bad_data_are_named(atom, domain, data, words):
    with pytest.raises(ValueError, match=words):
        atom(domain, 1, data)


@pytest.mark.parametrize(
    "how", [{"solver": cp.CLARABEL}, {"solver": cp.SCS}, {"method": "cvxgraph"}]
)
def test_parameters_copies_and_pickles(how):
    w, most = cp.Variable(3), cp.Parameter(3, nonneg=True, value=TIMES)
    supply, trips = cp.Parameter(3, name="s"), cp.Parameter((3, 3), nonneg=True, name="t")
    total = cg.transport_cost(RING, w, supply) + cg.total_travel_cost(RING, w, trips)
    problem = cp.Problem(cp.Maximize(total), [w <= most])
    assert problem.is_dpp()
    for each in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        for each.param_dict["s"].value, each.param_dict["t"].value, expected in [
            ([3, -1, -2], TABLE, 7 + 40),
            ([-1, 0, 1], TABLE.T, 4 + 44),
            ([0, 0, 0], 0 * TABLE, 0),
        ]:
            value = each.solve(warm_start=True, **how)
            assert value == pytest.approx(expected, rel=1e-3, abs=1e-6)


def test_a_parameter_that_does_not_balance_is_never_solved():
    w, supply = cp.Variable(3), cp.Parameter(3, value=[3, -1, -1])
    problem = cp.Problem(cp.Maximize(cg.transport_cost(RING, w, supply)), [w <= 1])
    assert problem.solve(cp.CLARABEL) == np.inf
    with pytest.raises(ValueError, match="does not balance"):
        problem.solve(method="cvxgraph")


@pytest.mark.parametrize(
    ("kinds", "apart"), [(("f4", "f8"), 1), (("f4", "f4"), 1e-3), (("f8", "f8"), 1e-10)]
)
def test_a_difference_of_histograms_balances_but_for_a_real_loss(kinds, apart):
    line = cg.Graph([(i, i + 1) for i in range(99)])
    for seed in range(5):
        first, change = np.random.default_rng(seed).random((2, 100))
        p, q = map(np.ndarray.astype, (first, first + apart * change), kinds)
        p, q = p / p.sum(), q / q.sum()
        exact = np.abs(np.cumsum(p.astype(float) - q)).sum()
        assert cg.transport_cost(line, 1, p - q).value == pytest.approx(exact, rel=2e-2)
        with pytest.raises(ValueError, match="does not balance"):
            cg.transport_cost(line, 1, p - 0.9999 * q)


@pytest.mark.parametrize(
    "supply", [[0.5, -0.25, -0.125], [3e-7, -1e-7, -1.9e-7], [1, -0.999999, 0]]
)
def test_a_small_supply_is_no_rounding_error(supply):
    with pytest.raises(ValueError, match="does not balance"):
        cg.transport_cost(RING, 1, supply)

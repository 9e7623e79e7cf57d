"""The effective resistance and its circuit, against closed forms and a dense solve."""

import copy
import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.spectral.oracles import circuit
from tests.resistors import by_dense_solve, faces

PATH = cg.Graph([(0, 1), (1, 2), (2, 3)])
TRIANGLE = cg.Graph([(0, 1), (1, 2), (0, 2)])


@pytest.mark.parametrize(
    ("graph", "w", "sources", "targets", "expected"),
    [
        (PATH, [1, 2, 4], 0, 3, 1.75),
        (cg.Graph([(0, 1), (1, 0), (0, 1), (1, 1)]), [1, 2, 5, 9], 0, 1, 1 / 8),
        (PATH, [1, 7, 4], [0, 3], [1, 2], 1 / 5),
        (cg.Graph(PATH.edges, groups=[0, 1, 0]), [2, 4], 0, 3, 1.25),
        (TRIANGLE, [1, 0, 2], 0, 2, 0.5),
        (TRIANGLE, [1, 1e-20, 0], 0, 2, 1e20),
        (TRIANGLE, [1e-200, 1e-200, 0], 0, 2, 2e200),
        (cg.Graph([(0, 1), (3, 4)]), [4, 1], 0, 1, 0.25),
        (PATH, [1, 0, 1], 0, 3, np.inf),
        (cg.Graph([], 2), [], 0, 1, np.inf),
        (PATH, [0, 0, 0], [0, 1], [1, 3], 0),
    ],
)
def test_closed_forms(graph, w, sources, targets, expected):
    expected = pytest.approx(expected, rel=1e-7)
    assert cg.effective_resistance(graph, w, sources, targets).value == expected
    assert cg.circuit(graph, w, sources, targets).resistance == expected


def test_a_block_conducts_by_its_cross_section_over_its_length():
    grid, first = cg.Grid((5, 3, 2), spacing=(0.5, 2, 3)), np.zeros((5, 3, 2), bool)
    first[0] = True
    found = cg.circuit(grid, 1, first, first[::-1], base=3)
    assert found.resistance == pytest.approx(4 * 0.5 / (4 * 6 * 6))
    assert found.current[:-1, ..., 0] == pytest.approx(1 / 6)
    assert np.abs(found.current[..., 1:]).max() < 1e-12


def test_a_base_is_matched_by_label():
    G = nx.relabel_nodes(nx.petersen_graph(), lambda node: f"n{node}")
    found = cg.circuit(cg.Graph([("n7", "n0")]), 2, "n0", "n7", base=cg.Graph.from_networkx(G))
    assert found.resistance == pytest.approx(1 / (2 + 1 / nx.resistance_distance(G, "n0", "n7")))
    assert found.current.size == 16 and found.current[0] == pytest.approx(-2 * found.resistance)


@pytest.mark.parametrize("direct_limit", [10_000, 0])
@pytest.mark.parametrize("shape", [(9, 11), (4, 1, 6), (3, 4, 5)])
def test_a_raster_agrees_with_a_dense_solve(shape, direct_limit, monkeypatch):
    monkeypatch.setattr(circuit, "DIRECT_LIMIT", direct_limit)
    rng = np.random.default_rng(0)
    mask, w = rng.random(shape) < 0.1, 10 ** rng.uniform(-3, 1, shape) * (rng.random(shape) < 0.8)
    grid = cg.Grid(shape, spacing=rng.uniform(0.5, 2, len(shape)), mask=mask)
    sources, targets = np.flatnonzero(~mask)[:2], np.flatnonzero(~mask)[-3:]
    places = [np.transpose(np.unravel_index(nodes, shape)) for nodes in (sources, targets)]
    ends, conductances = faces(grid, w.ravel())
    resistance, voltage = by_dense_solve(grid.size, ends, conductances, sources, targets)

    found = cg.circuit(grid, np.where(mask, np.nan, w), *places)
    known = ~np.isnan(found.voltage.ravel())
    assert found.resistance == pytest.approx(resistance, rel=1e-9)
    assert np.isnan(found.voltage[mask]).all() and known.mean() > 0.7
    assert found.voltage.ravel()[known] == pytest.approx(voltage[known], abs=1e-7 * resistance)
    leaving = sum(
        found.current[..., axis] - np.roll(found.current[..., axis], 1, axis)
        for axis in range(len(shape))
    ).ravel()
    assert leaving[sources].sum() == pytest.approx(1) == -leaving[targets].sum()
    assert np.abs(np.delete(leaving, np.r_[sources, targets])).max() < 1e-8
    plain = cg.Grid(shape, spacing=grid.spacing)
    masked = cg.effective_resistance(plain, np.ma.masked_array(w, mask), *places)
    assert masked.value == pytest.approx(resistance, rel=1e-9)


def test_a_rough_potential_still_brackets_the_resistance():
    ends = np.array(nx.petersen_graph().edges, np.uint32)
    w = np.random.default_rng(0).uniform(0.1, 2, 15)
    resistance, voltage = by_dense_solve(10, ends, w, [0], [1])
    voltage[2:] *= 1.2
    rough = circuit.Currents(circuit.Network(10, *ends.T.copy(), None), w, w, voltage, None)
    flow = rough.proven(margin=0.3)
    assert rough.dirichlet()[0] < 0.999 * resistance < resistance < 0.999 * flow.power
    assert flow.power == pytest.approx(np.sum(flow.current**2 / w))


def test_a_cut_circuit_carries_nothing():
    found = cg.circuit(PATH, [0, 0, 1], 0, 3)
    np.testing.assert_equal(found.voltage, [np.inf, np.nan, 0, 0])
    assert not found.current.any()


def test_the_gradient_is_the_derivative():
    w, rng = cp.Variable((3, 4)), np.random.default_rng(0)
    atom = cg.effective_resistance(cg.Grid((3, 4), spacing=(1, 2)), w, (0, 1), (2, 3))
    assert atom.is_convex() and atom.is_nonneg() and atom.is_decr(0)
    at, step = rng.uniform(1, 2, (3, 4)), 1e-6 * rng.standard_normal((3, 4))
    w.value = at
    value, gradient = atom.value, atom.grad[w].toarray().ravel()
    w.value = at + step
    assert atom.value - value == pytest.approx(gradient @ step.ravel(order="F"), rel=1e-4)
    w.value = 0 * at
    assert atom.value == np.inf and atom.grad[w] is None


@pytest.mark.parametrize("how", [{"solver": "CLARABEL"}, {"solver": "SCS"}, {"method": "cvxgraph"}])
def test_parameters_and_copies_under_any_solver(how):
    w, scale = cp.Variable(3), cp.Parameter(3, nonneg=True, name="scale")
    resistance = cg.effective_resistance(PATH, cp.multiply(scale, w), 0, 3)
    problem = cp.Problem(cp.Minimize(resistance), [cp.sum(w) <= 1])
    assert problem.is_dpp()
    for each in (problem, pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        for values in ([1, 1, 1], [1, 4, 16]):
            each.param_dict["scale"].value = values
            assert each.solve(**how) == pytest.approx(np.power(values, -0.5).sum() ** 2, rel=1e-3)


def test_the_conic_form_has_second_order_cones_only():
    w = cp.Variable((4, 5))
    problem = cp.Problem(cp.Minimize(cg.effective_resistance(cg.Grid((4, 5)), w, (0, 0), (3, 4))))
    cones = problem.get_problem_data("SCS")[0]["dims"]
    assert cones.soc == [3] * 31 and not cones.psd


@pytest.mark.parametrize(
    ("domain", "w", "sources", "message"),
    [
        (cg.Graph([(0, 1)], directed=True), 1, 0, "directed"),
        (PATH, [1, -1, 1], 0, r"w\[1\] is -1"),
        (PATH, [1, np.inf, 1], 0, r"w\[1\] is inf"),
        (PATH, 1, "x", "not a node"),
        (cg.Grid((1, 2)), [[1, np.nan]], (0, 0), r"w\[0, 1\] is nan"),
        (cg.Grid((1, 2)), np.array([[1, np.inf]]) + cp.Variable((1, 2)), (0, 0), "must be finite"),
        (cg.Grid((1, 2), mask=[[1, 0]]), 1, (0, 0), "barrier"),
        (cg.Grid((1, 2)), cp.Variable(2), (0, 0), "shape"),
    ],
)
def test_bad_input_is_named(domain, w, sources, message):
    with pytest.raises(ValueError, match=message):
        cg.effective_resistance(domain, w, sources, (0, 1) if isinstance(domain, cg.Grid) else 1)


def test_a_circuit_takes_a_solved_expression():
    w = cp.Variable(3)
    with pytest.raises(ValueError, match="solve the problem first"):
        cg.circuit(TRIANGLE, w, 0, 2)
    w.value = [1, 1, -1e-9]
    assert cg.circuit(TRIANGLE, w, 0, 2).resistance == pytest.approx(2)
    with pytest.raises(ValueError, match=r"w\[2\] is -1"):
        cg.circuit(TRIANGLE, w - [0, 0, 1], 0, 2)

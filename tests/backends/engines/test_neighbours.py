"""Terms that compare neighbouring cells, and dense rows, under graph form ADMM."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgraph as cg
from cvxgraph.backends.certificates import restoration
from cvxgraph.backends.geodesic.engines.admm import graph_form
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg import factor
from cvxgraph.linalg.affine import AffineMap, Stack
from cvxgraph.linalg.multigrid import screened
from cvxgraph.linalg.saddle import SaddleSolver
from cvxgraph.projections.polytope import Polytope

SHAPE = 13, 16
CELLS = np.arange(np.prod(SHAPE)).reshape(SHAPE)


@pytest.fixture
def on_multigrid(monkeypatch):
    monkeypatch.setattr(screened, "DIRECT_LIMIT", 0)
    monkeypatch.setattr(graph_form, "DIRECT_LIMIT", 0)


def differences(ones, others, size=CELLS.size, ratio=1.0):
    unit = sp.eye_array(size, format="csr")
    return sp.csr_array(unit[ones.ravel()] - ratio * unit[others.ravel()])


@pytest.mark.parametrize(
    "wide, share", [(0, 1), (10, 1), (100, 1), (450, 1), (100, 0.019), (1200, 0.5)]
)
def test_normal_equations_with_any_number_of_wide_rows(wide, share):
    rng, size = np.random.default_rng(0), 1000
    dense = rng.random((wide, size)) * (rng.random((wide, size)) < share)
    chain = differences(np.arange(500), np.arange(1, 501), size)
    rows = sp.vstack([sp.eye_array(size), chain, sp.csr_array(dense)], format="csr")
    penalty, rhs = np.exp(rng.standard_normal(rows.shape[0])), rng.standard_normal(size)
    x = factor.normal_solver(rows, penalty)(rhs)
    assert rows.T @ (penalty * (rows @ x)) == pytest.approx(rhs, abs=1e-7)


@pytest.mark.parametrize("nodes", [120, 500])
def test_normal_equations_of_a_graphs_degrees(nodes):
    rng, size = np.random.default_rng(0), 3000
    ends = rng.integers(0, nodes, 2 * size), np.tile(np.arange(size), 2)
    degrees = sp.csr_array((rng.standard_normal(2 * size), ends))
    rows = sp.vstack([sp.eye_array(size), degrees, 2 * sp.eye_array(9, size)], format="csr")
    penalty, rhs = np.exp(2 * rng.standard_normal(rows.shape[0])), rng.standard_normal(size)
    x = factor._few_sums_solver(rows, penalty, np.diff(rows.indptr))(rhs)
    assert rows.T @ (penalty * (rows @ x)) == pytest.approx(rhs, abs=1e-7)


@pytest.mark.parametrize("reach", [1, 7, 59])
def test_small_normal_equations_in_a_band_of_any_width(reach):
    rng, size = np.random.default_rng(0), 60
    chain = differences(np.arange(reach, size), np.arange(size - reach), size, 2.0)
    rows = sp.vstack([chain, sp.csr_array((1, size)), sp.eye_array(size)], format="csr")
    penalty, rhs = np.exp(5 * rng.standard_normal(rows.shape[0])), rng.standard_normal(size)
    expected = np.linalg.solve(rows.T @ (penalty[:, None] * rows.toarray()), rhs)
    assert factor.normal_solver(rows, penalty)(rhs) == pytest.approx(expected, rel=1e-6)


def test_a_cycle_nears_the_inverse_from_below(on_multigrid):
    """The cells are shuffled, one has no unknown, and two unknowns have no cell."""
    rng, size = np.random.default_rng(0), CELLS.size + 1
    cells = rng.permutation(size)[CELLS]
    inner = cells[1:]
    cells[0, 0] = size
    matrices = [
        None,
        differences(inner[1:], inner[:-1], size),
        differences(inner[:, :-1], inner[:, 1:], size, 1.2),
        differences(inner[:-1, -1], inner[1:, 0], size),  # across the grid, so no neighbours
        sp.csr_array(rng.random((3, size))),
    ]
    stack = Stack([AffineMap(m, np.zeros(size if m is None else m.shape[0])) for m in matrices])
    penalty = 1e20 * np.exp(rng.standard_normal(stack.size))
    solve = screened.Screened.of(stack, cells, size).solver(penalty)
    matrix = (stack.sparse.T @ sp.diags_array(penalty) @ stack.sparse).toarray()
    values = np.linalg.eigvals([solve(column) for column in matrix]).real
    assert values.min() > 0.5 and values.max() < 1 + 1e-4


def test_lowering_meets_limits_on_differences_above_rough_bounds():
    rng = np.random.default_rng(0)
    rises = sp.vstack([differences(CELLS[1:], CELLS[:-1]), differences(CELLS.T[1:], CELLS.T[:-1])])
    rows = sp.vstack([rises, -rises], format="csr")
    term = LinearRows(AffineMap(rows, np.full(rows.shape[0], -0.02)), np.zeros(rows.shape[0], bool))
    lower, budget = 1 + 0.2 * rng.random(CELLS.size), sp.csr_array(np.ones((1, CELLS.size)))
    polytope = Polytope(lower, lower + 4, budget, np.array([1.3 * lower.size]), np.zeros(1, bool))
    x = restoration.by_sweeps(Instance(polytope, terms=[term]), lower + 0.01 * CELLS.ravel())
    assert term.rows(x).max() < 1e-12 and (x >= lower).all() and x.mean() < 1.3 + 1e-12


def along_axes(w):
    return [cp.diff(w, axis=axis) for axis in (0, 1)]


MODELS = {
    "bounds": lambda w: (0, [cp.abs(d) <= 0.3 for d in along_axes(w)]),
    "ratios": lambda w: (0, [w[1:] <= 1.1 * w[:-1], w[:, 1:] >= 0.9 * w[:, :-1]]),
    "variation": lambda w: (0, [cp.tv(w) <= 20, w[2, 3] - w[9, 9] >= 0.1]),
    "costs": lambda w: (0.03 * cp.tv(w) + 0.1 * cp.sum_squares(along_axes(w)[0]), []),
}


@pytest.mark.parametrize("name", MODELS)
def test_multigrid_reaches_the_conic_optimum(name, on_multigrid, monkeypatch):
    solver, calls = screened.Screened.solver, []
    monkeypatch.setattr(screened.Screened, "solver", lambda *a: calls.append(0) or solver(*a))
    grid = cg.Grid(SHAPE, mask=np.isin(CELLS, CELLS[4:8, 7]), diagonals=False)
    w = cp.Variable(SHAPE, bounds=[1, 4])
    cost, limits = MODELS[name](w)
    gain = cg.geodesic_distance(grid, w, (6, 1), (6, 14)) - cost
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) <= 1.4 * w.size, *limits])
    problem.solve(method="gdmp_admm")
    report = problem.solver_stats.extra_stats
    assert problem.status == "optimal" and calls and report.engines == ("graph form ADMM",)
    assert max(np.max(limit.violation()) for limit in problem.constraints) < 1e-8
    optimum = problem.solve(cp.CLARABEL, tol_gap_abs=1e-6, tol_gap_rel=1e-6, tol_feas=1e-7)
    assert report.lower_bound - 1e-4 <= optimum <= report.upper_bound + 1e-4


@pytest.mark.parametrize(("scheme", "tol"), [("forward", 1e-3), ("upwind", 1e-3), ("upwind", 1e-6)])
def test_grid_kernels_find_the_least_smooth_cost_of_a_distance(scheme, tol, on_multigrid):
    w, least = cp.Variable(SHAPE, bounds=[1, 4]), cp.Parameter()
    delay = cg.geodesic_distance(cg.Grid(SHAPE, scheme=scheme), w, (6, 1), (6, 14))
    limits = [delay >= least, *MODELS["bounds"](w)[1]]
    problem = cp.Problem(cp.Minimize(cp.mean(w)), limits)
    for least.value in (20.0, 24.0):  # the second solve is warm
        problem.solve(method="gdmp_admm", tol=tol)
        report = problem.solver_stats.extra_stats
        assert problem.status == "optimal" and report.engines[0] == "graph form ADMM"
    optimum = problem.solve(cp.CLARABEL, tol_gap_abs=1e-6, tol_gap_rel=1e-6, tol_feas=1e-7)
    assert report.lower_bound - 1e-5 <= optimum <= report.upper_bound + 1e-5


def test_the_savings_of_memory_change_no_step(on_multigrid, monkeypatch):
    def solved():
        w = cp.Variable(SHAPE, bounds=[1, 4])
        delay = cg.geodesic_distance(cg.Grid(SHAPE, diagonals=False), w, (6, 1), (6, 14))
        limits = [cp.sum(w) <= 1.4 * w.size, *MODELS["bounds"](w)[1]]
        cp.Problem(cp.Maximize(delay), limits).solve(method="gdmp_admm")
        return np.concatenate([w.value, *(limit.dual_value for limit in limits)], axis=None)

    usual = solved()
    monkeypatch.setattr("cvxgraph.backends.engines.graph_form.LARGE", 0)
    monkeypatch.setattr("cvxgraph.backends.certificates.incumbent._MANY_ROWS", 2)
    monkeypatch.setattr("cvxgraph.routing.parse.problem._MANY", 0)
    assert solved() == pytest.approx(usual, abs=1e-6)


def test_newton_systems_with_many_dense_rows():
    rng, size = np.random.default_rng(0), 400
    chain = differences(np.arange(size - 1), np.arange(1, size), size)
    root = sp.vstack([sp.eye_array(size), chain, sp.csr_array(rng.random((30, size)))], "csr")
    equations = sp.csr_array(rng.random((5, size)))
    force, target = rng.standard_normal(size), rng.standard_normal(5)
    z, y = SaddleSolver().factor(root, equations)(force, target)
    assert root.T @ (root @ z) + y @ equations == pytest.approx(force, abs=1e-7)
    assert equations @ z == pytest.approx(target, abs=1e-7)


def test_dense_rows_take_few_gradient_steps():
    rng = np.random.default_rng(0)
    graph, w = cg.Graph.complete(16), cp.Variable(120, nonneg=True)
    limits = [cp.sum(w) <= 120, rng.random((80, 120)) @ w <= 55]
    problem = cp.Problem(cp.Maximize(cg.log_spanning_trees(graph, w)), limits)
    problem.solve(method="spectral")
    report = problem.solver_stats.extra_stats
    assert problem.status == "optimal" and problem.solver_stats.num_iters <= 60
    optimum = problem.solve(cp.CLARABEL)
    assert report.lower_bound - 1e-5 <= optimum <= report.upper_bound + 1e-5

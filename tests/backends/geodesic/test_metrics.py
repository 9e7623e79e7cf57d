"""Anisotropic design, against one stock LMI per cell."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.geodesic.gauges import ellipsoids
from cvxgraph.linalg.symmetric import pack, unpack
from tests.reference import assert_encloses, difference, flat, landscape

SHAPE, SOURCE, TARGET = (5, 6), (0, 1), (4, 4)
GRID = cg.Grid(SHAPE, scheme="forward", spacing=(1, 1.5))
LOW = landscape(SHAPE, 0, 0.4)


def stock_optimum(grid, write, source=SOURCE, target=TARGET):
    d, phi = grid.ndim, cp.Variable(grid.shape)
    cells = [cp.Variable((d, d), symmetric=True) for _ in range(grid.size)]
    slopes = cp.vstack([difference(grid, axis, 1) @ flat(phi) for axis in range(d)])
    columns = [slopes[:, k : k + 1] for k in range(grid.size)]
    lmis = [cp.bmat([[W, g], [g.T, np.eye(1)]]) >> 0 for W, g in zip(cells, columns, strict=True)]
    objective, constraints = write(Stock(cells, grid.shape), phi[target] - phi[source])
    return cp.Problem(objective, constraints + lmis).solve(solver=cp.CLARABEL)


class Stock:
    def __init__(self, cells, shape):
        self.cells, self.shape = cells, shape

    def bounds(self, low, high):
        eye = np.eye(self.cells[0].shape[0])
        ends = [np.broadcast_to(end, self.shape).ravel() for end in (low, high)]
        rows = list(zip(self.cells, *ends, strict=True))
        return [W >> a * eye for W, a, _ in rows] + [W << b * eye for W, _, b in rows if b < np.inf]

    def norms(self, kind):
        return cp.hstack([cp.trace(W) if kind == "nuc" else cp.norm(W, kind) for W in self.cells])

    def entry(self, i, j):
        return cp.hstack([W[i, j] for W in self.cells])


class Ours:
    def __init__(self, W):
        self.W = W

    def bounds(self, low, high):
        return cg.metric_bounds(self.W, low, high)

    def norms(self, kind):
        return flat(cg.metric_norm(self.W, kind))

    def entry(self, i, j):
        return flat(self.W[:, :, i, j])


def limited(budget, W, delay):
    return cp.Maximize(delay), [*W.bounds(LOW, 6 * LOW), cp.sum(W.norms("nuc")) <= budget]


def nuclear(W, delay):
    return limited(3 * LOW.sum(), W, delay)


def frobenius(W, delay):
    return cp.Maximize(delay), [*W.bounds(LOW, 6 * LOW), cp.sum(W.norms("fro")) <= 2 * LOW.sum()]


def no_floor(W, delay):
    return cp.Maximize(delay), [*W.bounds(0, np.inf), cp.sum(W.norms("nuc")) <= 30]


def some_ceilings(W, delay):
    high = np.where(LOW > 1, np.inf, 2)
    return cp.Maximize(delay), [*W.bounds(0.5, high), cp.sum(W.norms("nuc")) <= 60]


def entry_limits(W, delay):
    objective, constraints = nuclear(W, delay)
    return objective, [*constraints, W.entry(0, 1) == 0, W.entry(0, 0) <= 2.5 * LOW.ravel()]


def norm_per_cell(W, delay):
    return cp.Maximize(delay), [*W.bounds(0.2, np.inf), W.norms("fro") <= 2 * LOW.ravel()]


def priced(W, delay):
    return cp.Maximize(delay - 0.03 * cp.sum(W.norms("nuc"))), W.bounds(LOW, 6 * LOW)


def inverse(W, delay):
    return cp.Minimize(cp.sum(W.norms("nuc"))), [*W.bounds(LOW, 6 * LOW), delay >= 9]


MODELS = [nuclear, frobenius, no_floor, some_ceilings, entry_limits, norm_per_cell, priced, inverse]


def capped(W, delay):
    objective, constraints = nuclear(W, delay)
    return objective, [*constraints, 2 * W.norms("nuc") <= 9 * LOW.ravel()]


def regions(W, delay):
    objective, constraints = nuclear(W, delay)
    return objective, [*constraints, cp.sum(W.norms("nuc")[:12]) <= 2.3 * LOW.ravel()[:12].sum()]


def spent_in_full(W, delay):
    traces = W.entry(0, 0) + W.entry(1, 1)
    return cp.Maximize(delay), [*W.bounds(LOW, 6 * LOW), cp.sum(traces) == 10 * LOW.sum()]


def partly_free(W, delay):
    return cp.Maximize(delay), [*W.bounds(LOW, 2 * LOW), cp.sum(W.norms("nuc")[::2]) <= 40]


def ours(write, as_lmi, grid=GRID, source=SOURCE, target=TARGET):
    W, phi = cg.metric_variable(grid), cp.Variable(grid.shape)
    if not as_lmi:
        return cp.Problem(*write(Ours(W), cg.geodesic_distance(grid, W, source, target)))
    objective, constraints = write(Ours(W), phi[target])
    return cp.Problem(objective, [*constraints, phi[source] == 0, cg.anisotropic_lmi(grid, phi, W)])


def check(problem, optimum, tol=1e-3):
    problem.solve(method="gdmp_admm", tol=tol)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(optimum, rel=tol)
    assert_encloses(problem.solver_stats.extra_stats, optimum)
    for constraint in problem.constraints:
        if isinstance(constraint, cp.PSD):
            assert np.linalg.eigvalsh(constraint.args[0].value).min() >= -tol
        else:
            assert np.max(constraint.violation()) <= tol * max(np.max(constraint.args[1].value), 1)


@pytest.mark.parametrize("write", MODELS)
def test_every_solver_agrees_with_stock_cvxpy(write):
    optimum = stock_optimum(GRID, write)
    for as_lmi in (False, True):
        problem = ours(write, as_lmi)
        assert problem.solve(solver=cp.CLARABEL) == pytest.approx(optimum, rel=1e-5)
        assert problem.solve(solver=cp.SCS, eps=1e-6) == pytest.approx(optimum, rel=1e-3)
        check(problem, optimum)
        if write in (nuclear, frobenius, priced):
            assert problem.solver_stats.extra_stats.certified


@pytest.mark.parametrize("write", [nuclear, priced, capped, regions, spent_in_full, partly_free])
def test_traces_are_solved_as_one_weight_in_each_cell(write):
    problem = ours(write, True)
    check(problem, problem.solve(solver=cp.CLARABEL))
    assert problem.solver_stats.extra_stats.engines == ("reduced ADMM",)
    for constraint in problem.constraints[-1:] + problem.constraints[:2]:
        assert np.linalg.eigvalsh(constraint.args[0].value).min() >= -1e-10


def test_a_solve_that_is_stopped_early_reports_the_distance_of_its_design():
    problem = ours(nuclear, False)
    with pytest.warns(UserWarning, match="inaccurate"):
        value = problem.solve(method="gdmp_admm", max_iters=4)
    design, budget = problem.variables()[0].value, problem.constraints[-1]
    assert value == pytest.approx(cg.geodesic_distance(GRID, design, SOURCE, TARGET).value, 1e-3)
    assert value > problem.solver_stats.extra_stats.lower_bound
    assert budget.violation() < 1e-9


def test_a_warm_start_proves_the_last_design_or_goes_on_from_it():
    W, budget = cg.metric_variable(GRID), cp.Parameter(value=90.0)
    limits = [*cg.metric_bounds(W, LOW, 6 * LOW), cp.sum(cg.metric_norm(W)) <= budget]
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(GRID, W, SOURCE, TARGET)), limits)
    problem.solve(method="gdmp_admm", tol=1e-4)
    for budget.value, engine in [(90.01, "last certificate"), (80.0, "reduced ADMM")]:
        problem.solve(method="gdmp_admm", warm_start=True)
        report = problem.solver_stats.extra_stats
        assert report.engines == (engine,)
        assert limits[-1].violation() < 1e-7
        assert_encloses(report, ours(partial(limited, budget.value), True).solve(cp.CLARABEL))


def test_a_trace_that_must_grow_is_no_weight():
    def write(W, delay):
        objective, constraints = priced(W, delay)
        return objective, [*constraints, cp.sum(W.entry(0, 0) + W.entry(1, 1)) >= 10 * LOW.sum()]

    check(ours(write, False), stock_optimum(GRID, write))


@pytest.mark.parametrize(
    "bounds",
    [
        lambda W, low: [W >> low[..., None, None] * np.eye(2), W << 6 * np.eye(2)],
        lambda W, low: [cp.lambda_min(W) >= low, cp.lambda_max(2 * W - np.eye(2)) <= 11],
        lambda W, low: [cp.min(cp.lambda_min(W) - low) >= 0, cp.max(cp.lambda_max(W)) <= 6],
        lambda W, low: [
            *(cp.lambda_min(W[cell]) >= low[cell] for cell in np.ndindex(SHAPE)),
            *(W[cell] << 6 * np.eye(2) for cell in np.ndindex(SHAPE)),
        ],
    ],
)
def test_spellings_of_the_bounds(bounds):
    W = cg.metric_variable(GRID)
    delay, budget = cp.Maximize(cg.geodesic_distance(GRID, W, SOURCE, TARGET)), 3 * LOW.sum()
    usual = cp.Problem(delay, [*cg.metric_bounds(W, LOW, 6), cp.sum(cg.metric_norm(W)) <= budget])
    problem = cp.Problem(delay, [*bounds(W, LOW), cp.sum(cp.trace(W)) <= budget])
    value, expected = (each.solve(method="gdmp_admm") for each in (problem, usual))
    assert value == pytest.approx(expected, rel=1e-9)
    assert problem.solver_stats.extra_stats.engines == ("reduced ADMM",)


def test_duals_of_extreme_eigenvalues_match_clarabel():
    W = cg.metric_variable(GRID)
    limits = [cp.lambda_min(W) >= LOW, 2 * cp.lambda_max(W) <= 8 * LOW, cp.sum(cp.trace(W)) <= 90]
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(GRID, W, SOURCE, TARGET)), limits)
    problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    expected = [constraint.dual_value for constraint in limits]
    problem.solve(method="gdmp_admm", tol=1e-6)
    for constraint, dual in zip(limits, expected, strict=True):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=2e-3)


def test_a_bound_avoids_cells_whose_metric_is_free():
    W, price = cg.metric_variable(GRID), np.ones(SHAPE)
    price[2, 2] = price[1, 3] = 0
    limits = [*cg.metric_bounds(W, 0, np.inf), cp.sum(cp.multiply(price, cg.metric_norm(W))) <= 70]
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(GRID, W, SOURCE, TARGET)), limits)
    check(problem, problem.solve(solver=cp.CLARABEL))


def test_masked_cells_need_no_bounds_and_no_budget():
    grid = cg.Grid(SHAPE, scheme="forward", mask=(mask := LOW > 1.5))
    W, low = cg.metric_variable(grid), np.where(mask, np.nan, LOW)
    limits = [*cg.metric_bounds(W, low, 6 * low), cp.sum(cg.metric_norm(W)[~mask]) <= 70]
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(grid, W, SOURCE, TARGET)), limits)
    check(problem, problem.solve(solver=cp.CLARABEL))
    assert problem.solver_stats.extra_stats.engines == ("reduced ADMM",)


@pytest.mark.parametrize("write", [nuclear, frobenius, priced, capped, regions])
def test_duals_match_clarabel(write):
    problem = ours(write, True)
    problem.solve(solver=cp.CLARABEL)
    expected = [constraint.dual_value for constraint in problem.constraints]
    problem.solve(method="gdmp_admm", tol=1e-6)
    for constraint, dual in zip(problem.constraints, expected, strict=True):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=2e-3)


@pytest.mark.parametrize(
    ("grid", "source", "target"),
    [
        (cg.Grid((3, 3, 3), scheme="forward"), (0, 0, 0), (2, 1, 2)),
        (cg.Grid(SHAPE, scheme="forward", mask=LOW > 1.5), SOURCE, TARGET),
    ],
)
def test_three_dimensions_and_masks(grid, source, target):
    def write(W, delay):
        return cp.Maximize(delay), [*W.bounds(1, 5), cp.sum(W.norms("nuc")) <= 4 * grid.size]

    check(ours(write, False, grid, source, target), stock_optimum(grid, write, source, target))


@pytest.mark.parametrize("n", [6, 40], ids=["by Clarabel", "by ADMM"])
def test_a_multiple_of_the_identity_gives_the_isotropic_value(n):
    grid, w = cg.Grid((n, n), scheme="forward"), landscape((n, n), 1, 0.5)
    isotropic, anisotropic = (
        cg.geodesic_distance(grid, data, (1, 1), (n - 2, n - 1)).value
        for data in (w, w[..., None, None] ** 2 * np.eye(2))
    )
    assert anisotropic == pytest.approx(isotropic, rel=1e-4)


@pytest.mark.parametrize("turn", [0.0, 0.6])
def test_a_metric_that_is_an_affine_function_of_other_variables(turn):
    along = np.array([np.cos(turn), np.sin(turn)])
    u = cp.Variable((GRID.size, 1), nonneg=True)
    W = cp.reshape(u @ np.outer(along, along).reshape(1, 4), (*SHAPE, 2, 2), order="C") + np.eye(2)
    problem = cp.Problem(
        cp.Maximize(cg.geodesic_distance(GRID, W, SOURCE, TARGET)), [cp.sum(u) <= 20]
    )
    check(problem, problem.solve(solver=cp.CLARABEL))


def test_a_graph_whose_groups_have_one_size():
    rng = np.random.default_rng(0)
    graph = cg.Graph(rng.integers(0, 10, (40, 2)), groups=rng.permutation(40) // 2)
    W = cg.metric_variable(graph)
    limits = [*cg.metric_bounds(W, 1, 9), cp.sum(cg.metric_norm(W, "nuc")) <= 60]
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(graph, W, 0, 9)), limits)
    check(problem, problem.solve(solver=cp.CLARABEL))


@pytest.mark.parametrize(
    ("limits", "status"),
    [
        (lambda W: cg.metric_bounds(W, 2, 1), cp.INFEASIBLE),
        (
            lambda W: [*cg.metric_bounds(W, 1, 2), cp.sum(cg.metric_norm(W, "nuc")) <= 59],
            cp.INFEASIBLE,
        ),
        (
            lambda W: [*cg.metric_bounds(W, 1, 2), cp.sum(cg.metric_norm(W, "fro")) <= 40],
            cp.INFEASIBLE,
        ),
        (lambda W: cg.metric_bounds(W, 1, None), cp.UNBOUNDED),
    ],
)
def test_statuses(limits, status):
    W = cg.metric_variable(GRID)
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(GRID, W, SOURCE, TARGET)), limits(W))
    problem.solve(method="gdmp_admm", max_iters=2000)
    assert problem.status == status


@pytest.mark.parametrize("side", [1, 2, 3])
def test_the_projection_meets_its_optimality_conditions(side):
    rng, count = np.random.default_rng(side), 2000
    z = rng.standard_normal((count, side)) * (rng.random((count, side)) < 0.9)
    centre = rng.standard_normal((count, side, side))
    centre = centre + centre.mT + rng.uniform(-1, 5, (count, 1, 1)) * np.eye(side)
    c, g = landscape(count, 1), landscape(count, 2)
    packed, slopes = pack(centre).ravel(), np.empty_like(z)
    out, give = np.empty(packed.size), np.repeat(g, packed.size // count)
    scratch = ellipsoids.scratch(side)
    ellipsoids.project(z.ravel(), (0,) * side, c, packed, give, scratch, slopes.ravel(), out)

    W = unpack(out, side)
    room, dual = W - slopes[:, :, None] * slopes[:, None, :], (W - centre) / g[:, None, None]
    assert min(np.linalg.eigvalsh(room).min(), np.linalg.eigvalsh(dual).min()) > -1e-8
    assert np.abs(room @ dual).max() < 1e-7
    np.testing.assert_allclose(
        (z - slopes) / c[:, None], 2 * (dual @ slopes[..., None])[..., 0], atol=1e-7
    )

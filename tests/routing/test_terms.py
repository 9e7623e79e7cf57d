"""The user's convex functions, from cvxpy to a proven answer, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg

GRID = cg.Grid((4, 5))
BASE = np.linspace(1, 2, 20).reshape(GRID.shape)
SLOPE = np.eye(20, k=1)[:-1] - np.eye(20)[:-1]


def flat(w):
    return cp.vec(w, order="C")


# Each takes the weights in natural units.
FUNCTIONS = {
    "huber": lambda w: cp.sum(cp.huber(w - BASE - 0.2, 0.3)),
    "huber of differences": lambda w: cp.sum(cp.huber(cp.diff(w), 0.3)),
    "cube of a slice": lambda w: cp.sum(cp.power(2 * w[1:] - 1, 3)),
    "power of abs": lambda w: cp.sum(cp.abs(w - 1.7) ** 1.5),
    "square of pos": lambda w: cp.sum(cp.square(cp.pos(w - 1.6))),
    "exp": lambda w: cp.sum(cp.multiply(BASE, cp.exp(w))),
    "log": lambda w: -cp.sum(cp.log(3.2 - w)),
    "log1p": lambda w: -cp.sum(cp.log1p(w - BASE)),
    "logistic": lambda w: cp.sum(cp.logistic(4 * (w - 2))),
    "entr": lambda w: -cp.sum(cp.entr(w)),
    "kl_div": lambda w: cp.sum(cp.kl_div(w, BASE)),
    "reverse kl_div": lambda w: cp.sum(cp.kl_div(BASE, w)),
    "rel_entr": lambda w: cp.sum(cp.rel_entr(w, BASE)),
    "kl_div of two": lambda w: cp.sum(cp.kl_div(w[1:], w[:-1])),
    "sqrt": lambda w: -cp.sum(cp.sqrt(w - BASE)),
    "inv_pos": lambda w: cp.sum(cp.inv_pos(w)),
    "pos": lambda w: cp.sum(cp.pos(w - 1.75)),
    "maximum of three": lambda w: cp.sum(cp.maximum(w, 2 * w - 1.5, 4 * w - 6)),
    "mixture": lambda w: cp.norm1(w - 1.5) + cp.norm(w[0]) + cp.sum(cp.exp(w[1])) + w[2, 2],
    "3-norm": lambda w: cp.pnorm(flat(w - BASE), 3),
    "harmonic_mean": lambda w: -cp.harmonic_mean(flat(w)),
    "sum_largest": lambda w: cp.sum_largest(w - BASE, 4),
    "log_sum_exp": lambda w: cp.log_sum_exp(2 * w),
    "geo_mean": lambda w: -cp.geo_mean(w[2:, :2], [1, 2, 3, 2], approx=False),
    "quad_form": lambda w: cp.quad_form(flat(w - BASE), np.eye(20) + 0.2),
    "laplacian form": lambda w: cp.quad_form(flat(w), cp.psd_wrap(SLOPE.T @ SLOPE)),
    "quad_over_lin": lambda w: cp.quad_over_lin(w[0] - 1, w[3, 0]),
}
ROW_BY_ROW = {
    "square": lambda w: cp.square(w - 1) <= 2 * BASE - 1,
    "entropy": lambda w: cp.kl_div(w, BASE + 0.3) <= 0.02,
    "log": lambda w: cp.log(w[1:3]) >= 0.6,
    "epigraph": lambda w: cp.exp(w[1:] - 1) <= 1.6 * w[:-1],
    "sums by axis": lambda w: cp.sum(cp.huber(w - BASE, 0.5), axis=0) <= 0.6,
}


def distance(w, start=(0, 0)):
    return cg.geodesic_distance(GRID, w, start, (3, 4))


def agree(build, unit=1.0):
    """``build`` gives a cost, further constraints and the reward. Return the number of steps."""
    results = []
    for scale, options in (
        (1, {"solver": cp.CLARABEL}),
        (unit, {"method": "gdmp_admm", "tol": 1e-6}),
    ):
        w = cp.Variable(GRID.shape, bounds=[scale * BASE, scale * (BASE + 1.5)])
        reward, limits = build(w / scale)
        limits = [*limits, cp.sum(w / scale - BASE) <= 8]
        prob = cp.Problem(cp.Maximize(reward), limits)
        prob.solve(**options)
        assert prob.status == cp.OPTIMAL
        results.append((prob.value, np.r_[*(np.ravel(c.dual_value) for c in limits)]))
    (best, duals), (value, ours) = results
    report = prob.solver_stats.extra_stats
    assert "conic rows" not in str(cg.explain(prob))
    assert report.certified
    assert report.lower_bound - 1e-6 <= best <= report.upper_bound + 1e-6
    assert value == pytest.approx(best, rel=2e-6, abs=1e-6)
    assert ours == pytest.approx(duals, rel=0.02, abs=5e-3)
    return prob.solver_stats.num_iters


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_cost(name):
    agree(lambda w: (distance(w) - 0.1 * FUNCTIONS[name](w), []))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_limit(name):
    level = FUNCTIONS[name](cp.Constant(BASE + 0.35)).value
    agree(lambda w: (distance(w), [FUNCTIONS[name](w) <= level]), unit=1e4)


@pytest.mark.parametrize("name", ROW_BY_ROW)
def test_a_limit_on_each_entry(name):
    agree(lambda w: (distance(w), [ROW_BY_ROW[name](w)]))


@pytest.mark.parametrize("concave", [cp.sqrt, cp.log1p, lambda x: cp.minimum(2 * x, x + 0.2)])
def test_diminishing_returns(concave):
    agree(lambda w: (distance(BASE + concave(w - BASE)), []))


@pytest.mark.parametrize("utility", [lambda d: cp.sum(cp.log(d)), cp.geo_mean, cp.harmonic_mean])
@pytest.mark.filterwarnings("ignore:geo_mean is being approximated")
def test_a_concave_function_of_distances(utility):
    agree(lambda w: (utility(cp.hstack([distance(w), distance(w, (3, 0))])), []))


@pytest.mark.parametrize(
    "limit",
    [
        lambda w: cp.sum(cp.exp(w)) <= 20,
        lambda w: cp.sum(cp.exp(w)) <= -1,
        lambda w: cp.square(w) <= -1,
        lambda w: cp.sum_largest(w, 3) <= 5,
        lambda w: cp.pnorm(flat(w), 3) <= 1,
        lambda w: cp.sum(cp.sqrt(1.5 - w)[0]) >= 0,  # the domain of the other entries binds too
    ],
)
def test_an_impossible_limit(limit):
    w = cp.Variable(GRID.shape, bounds=[BASE, 3])
    prob = cp.Problem(cp.Maximize(distance(w)), [limit(w)])
    prob.solve(method="gdmp_admm")
    assert prob.status == cp.INFEASIBLE


@pytest.mark.parametrize(
    ("reward", "status"),
    [
        (lambda w: cp.log(distance(w)), cp.UNBOUNDED),
        (lambda w: distance(w) - 0.01 * cp.sum(cp.huber(w)), cp.UNBOUNDED),
        (lambda w: distance(w) - 0.3 * cp.sum(cp.huber(w, 2)), cp.OPTIMAL),
        (lambda w: distance(w) - 0.01 * cp.sum(cp.exp(w)), cp.OPTIMAL),
    ],
)
def test_an_open_box(reward, status):
    w = cp.Variable(GRID.shape)
    prob = cp.Problem(
        cp.Maximize(reward(w)), [w >= BASE, w[0, 0] <= 2 * w[0, 1]][: 1 + (status == cp.UNBOUNDED)]
    )
    prob.solve(method="gdmp_admm")
    assert prob.status == status
    if status == cp.OPTIMAL:
        assert prob.value == pytest.approx(prob.solve(solver=cp.CLARABEL), rel=1e-3)

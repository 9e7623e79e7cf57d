"""Statuses other than optimal rest on certificates, and a breakdown is never an exception."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.consensus.prox import conic, local, quadratic
from cvxgraph.projections.cones import ConeProduct
from cvxgraph.routing.consensus import parsed
from tests.routing.consensus.cases import (
    METHOD,
    TRIANGLE,
    build,
    centralised,
    lasso,
    least_squares,
    tied,
)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

PATH = cg.Graph([(0, 1), (1, 2), (2, 3)])
LOSSES = [
    cp.sum_squares,
    cp.norm1,
    cp.norm,
    lambda r: cp.sum(cp.huber(r)),
    lambda r: cp.sum(cp.logistic(r) + cp.logistic(-r)),
]
# Each gives the constraints of three agents. They can be met together if the gap is negative.
CONFLICTS = {
    "bounds": lambda z, a, gap: ([z[0] >= 1 + gap], [], [z[0] <= 1]),
    "half spaces": lambda z, a, gap: (
        [a[0] @ z >= 1 + gap],
        [a[1] @ z >= 1, z <= 1e3],
        [(a[0] + a[1]) @ z <= 2],
    ),
    "equations": lambda z, a, gap: (
        [a[:2] @ z == 1],
        [a[2] @ z == 1],
        [a.sum(axis=0) @ z == 3 + max(gap, 0)],
    ),
    "balls": lambda z, a, gap: (
        [cp.norm(z - a[1]) <= 1],
        [],
        [cp.sum_squares(z - a[1] - (2 + gap) * a[0]) <= 1],
    ),
    "diamond": lambda z, a, gap: ([cp.norm1(z) <= 1], [z >= -1], [cp.sum(z) >= 1 + gap]),
    "softmax": lambda z, a, gap: (
        [cp.log_sum_exp(z) <= np.log(3)],
        [z[0] >= gap],
        [z[1] + z[2] >= gap],
    ),
    "eigenvalue": lambda z, a, gap: (
        [cp.lambda_max(a @ cp.diag(z) @ a.T) <= 1],
        [],
        [cp.sum(a**2 @ z) >= 3 + gap if gap > 0 else z >= -gap],
    ),
    "mean": lambda z, a, gap: (
        [cp.PowCone3D(z[0], z[1], z[2], 0.3)],
        [z[:2] <= 1],
        [z[2] >= 1 + gap],
    ),
}


def conflict(name, seed, gap, xs, units, price=1):
    rng = np.random.default_rng(seed)
    a, zs = rng.normal(size=(3, 3)), [cp.multiply(1 / units, x) for x in xs]
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    cost = sum(rng.choice(LOSSES)(rng.normal(size=(4, 3)) @ z - rng.normal(size=4)) for z in zs)
    limits = [CONFLICTS[name](zs[node], a, gap)[k] for k, node in enumerate((0, 1, 3))]
    return cp.Minimize(price * cost), [c for some in limits for c in some]


def draw(name, seed, gap):
    """Return the agents' problem in drawn units, and the same in stock cvxpy, in units of 1."""
    rng, xs = np.random.default_rng([seed, 1]), [cp.Variable(3) for _ in range(4)]
    units = 10 ** (rng.uniform(-3, 3) + rng.uniform(-1, 1, 3))
    price = 10 ** rng.uniform(-4, 4)
    objective, limits = conflict(name, seed, gap, xs, units, price)
    stock = cp.Problem(*conflict(name, seed, gap, [cp.Variable(3)] * 4, np.ones(3)))
    return cp.Problem(objective, [cg.consensus(PATH, xs), *limits]), stock, price


@pytest.mark.parametrize(("seed", "name"), list(enumerate(CONFLICTS)))
@pytest.mark.parametrize("gap", [1, 1e-4])
def test_agents_that_contradict_each_other_are_infeasible_promptly(seed, name, gap):
    problem, stock, _ = draw(name, seed, gap)
    if gap == 1:  # Clarabel cannot resolve the narrow gap, which holds by construction
        assert stock.solve(solver=cp.CLARABEL) == np.inf
    assert problem.solve(method=METHOD, max_iters=100) == np.inf
    assert problem.status == "infeasible" and problem.solver_stats.extra_stats.agent is None


@pytest.mark.parametrize(("seed", "name"), list(enumerate(CONFLICTS)))
def test_agents_that_barely_meet_are_solved(seed, name):
    problem, stock, price = draw(name, seed, -0.05)
    value = problem.solve(method=METHOD, tol=1e-4) / price
    assert problem.status == "optimal"
    assert value == pytest.approx(stock.solve(solver=cp.CLARABEL), rel=1e-3)


def edge_cases():
    x, y, z = xs = [cp.Variable(2) for _ in range(3)]
    near = cp.Minimize(sum(cp.sum_squares(v - 1) for v in xs))
    far = cp.Minimize(sum(cp.sum_squares(v - [1e6 * k, 0]) for k, v in enumerate(xs)))
    t = cp.Variable()
    cases = {
        "small entry": (tied(far, xs, x[1] >= 2e-6, z[1] <= 1e-6), "infeasible"),
        "small row": (tied(near, xs, 1e-12 * x[0] >= 2e-12, z[0] <= 1), "infeasible"),
        "huge limit": (tied(near, xs, x >= 2, y <= 1e12, z <= 1), "infeasible"),
        "domain": (tied(cp.Minimize(-cp.log(x[0])), xs, z <= -1), "infeasible"),
        "ray, no point": (tied(cp.Minimize(y[0]), xs, x[1] >= 1, z[1] <= 0), "infeasible"),
        "own ray, no point": (tied(cp.Minimize(t), xs, t <= y[0], x >= 1, z <= 0), "infeasible"),
        "rounding": (tied(near, xs, x >= 0.1 + 0.2, z <= 0.3), "optimal"),
        "oblique ray": (
            tied(cp.Minimize(cp.logistic(x[0]) + cp.sum(y)), xs, 3 * z[0] == 7 * z[1] + 1),
            "unbounded",
        ),
        "ray in a cone": (
            tied(cp.Minimize(cp.norm(x - 1) - 2 * y[0]), xs, cp.abs(z[1]) <= 1),
            "unbounded",
        ),
        "flat square": (
            tied(cp.Minimize(1e-6 * (cp.square(x[0] - 1e4 * x[1]) - y[0])), xs),
            "unbounded",
        ),
    }
    return [pytest.param(*case, id=name) for name, case in cases.items()]


@pytest.mark.parametrize(("problem", "status"), edge_cases())
def test_each_row_is_judged_in_its_own_scale(problem, status):
    problem.solve(method=METHOD, max_iters=600)
    assert problem.status == status, problem.solver_stats.extra_stats.message


def distant_optima():
    x, y, z = xs = [cp.Variable(2) for _ in range(3)]
    near, t = cp.Minimize(cp.sum_squares(y)), cp.Variable()
    yield tied(near, xs, x[0] - x[1] >= 1, z[0] - (1 + 1e-9) * z[1] <= 0)
    yield tied(near, xs, cp.exp(x[0]) <= x[1], z[0] >= 50)
    yield tied(near, xs, cp.square(x[0]) <= x[1], z[0] >= 1e8)
    yield tied(cp.Minimize(-y[0]), xs, 1e-12 * x[0] <= 1)
    yield tied(cp.Minimize(-y[0] + 1e-9 * y[1]), xs, cp.square(x[0]) <= x[1])
    yield tied(cp.Minimize(-t), xs, 1e-12 * t <= x[0], x <= 1)


@pytest.mark.parametrize("problem", list(distant_optima()))
def test_an_optimum_out_of_reach_is_neither_infeasible_nor_unbounded(problem):
    problem.solve(method=METHOD, max_iters=70)
    assert problem.status in ("optimal", "user_limit")


@pytest.mark.parametrize(
    ("cones", "inside", "outside", "dual"),
    [
        (ConeProduct(zero=1, nonneg=1), [0, 1], [1e-30, 1], False),
        (ConeProduct(zero=1, nonneg=1), [-1, 0], [1, -1e-30], True),
        (ConeProduct(soc=(3,)), [5, 3, -4], [5, 3, -4.001], False),
        (ConeProduct(psd=(2,)), [1e-20, 2**0.5, 1e20], [0, 1e-20, 1], False),
        (ConeProduct(exp=1), [-40, 1, 1e-17], [-40, 1, 0], False),
        (ConeProduct(exp=1), [-1, -1, 1], [-1, -1, 0.999], True),
        (ConeProduct(power=(0.5,)), [1, 4, -2], [1, 4, -2.001], False),
        (ConeProduct(power=(0.5,)), [1, 4, 4], [1, 4, 4.001], True),
    ],
)
def test_membership_of_a_cone_is_relative_to_each_entry(cones, inside, outside, dual):
    for point, expected in ((np.array(inside, float), True), (np.array(outside, float), False)):
        assert cones.contains(point, 1e-13 * np.abs(point), dual=dual) is expected


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setattr(parsed, "read", lambda agents: {})


def break_after(monkeypatch, owner, name, calls):
    original, count = getattr(owner, name), iter(range(10**6))

    def broken(*args, **kwargs):
        if next(count) >= calls:
            raise RuntimeError("singular")
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, broken)


@pytest.mark.parametrize(
    ("owner", "name", "calls", "cost"),
    [
        (quadratic, "splu", 7, least_squares),
        (conic.scs, "SCS", 0, lasso),
        (local.clarabel, "DefaultSolver", 0, lasso),
    ],
)
@pytest.mark.usefixtures("compiled")
def test_another_solver_takes_over_from_one_that_breaks(monkeypatch, owner, name, calls, cost):
    (problem, _), value = build(TRIANGLE, cost), centralised(TRIANGLE, cost)[1]
    break_after(monkeypatch, owner, name, calls)
    assert problem.solve(method=METHOD) == pytest.approx(value, rel=1e-5)
    assert problem.status == "optimal"


@pytest.mark.usefixtures("compiled")
def test_when_all_solvers_break_the_last_point_is_kept(monkeypatch):
    (problem, _), value = build(TRIANGLE, lasso), centralised(TRIANGLE, lasso)[1]
    break_after(monkeypatch, conic.scs, "SCS", 0)
    break_after(monkeypatch, local.clarabel, "DefaultSolver", 40)
    assert problem.solve(method=METHOD) == pytest.approx(value, rel=0.02)
    assert problem.status == "user_limit"
    assert "solvers failed on agent 1" in problem.solver_stats.extra_stats.message


@pytest.mark.parametrize("cost", [cp.sum_squares, cp.norm1])
@pytest.mark.parametrize(("size", "options"), [(1e200, {}), (1e10, {"rho": 1e300})])
def test_an_overflow_ends_with_a_point(cost, size, options):
    xs = [cp.Variable(2) for _ in range(3)]
    problem = tied(cp.Minimize(sum(cost(x - k * size) for k, x in enumerate(xs))), xs)
    with np.errstate(over="ignore"):  # cvxpy's, in the value of the objective
        problem.solve(method=METHOD, max_iters=20, **options)
    assert problem.status == "user_limit" and np.isfinite([x.value for x in xs]).all()


@pytest.mark.parametrize("options", [{}, {"rho": 5, "rounds": 200}])
def test_an_infinite_time_limit_is_none(options):
    problem, _ = build(TRIANGLE, least_squares)
    problem.solve(method=METHOD, time_limit=np.inf, **options)
    assert problem.status == "optimal"


@pytest.mark.parametrize("is_nested", [False, True])
def test_solve_agents_never_relaxes_a_finite_set(is_nested):
    x = cp.Variable()
    cost, choice = cp.square(x - 0.4), [cp.FiniteSet(x, [0, 1])]
    problem = cp.Problem(cp.Minimize(cost), choice)
    if is_nested:
        problem = cp.Problem(cp.Minimize(cost + cp.transforms.indicator(choice)))
    with pytest.raises(cg.StructureError, match="FiniteSet"):
        cg.solve_agents(cg.Graph([], 1), {0: (x, problem)})
    assert x.value is None

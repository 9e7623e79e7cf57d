"""Each function against stock cvxpy: its proximal step, its conjugate and its cones."""

import cvxpy as cp
import numpy as np
import pytest

from cvxgraph.backends.engines import interior
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.terms import Cost, Elementwise, Limit, coupled, scalars
from cvxgraph.backends.terms.roots import falling_root
from cvxgraph.backends.terms.sublevel import Sublevel
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope

N = 6
WEIGHTS = np.linspace(0.5, 2, N)
POINT, PENALTY = np.array([-1.5, 2.0, 0.4, 3.0, -0.2, 1.1]), np.array([1, 3, 0.5, 2, 8, 1.0])
ROWS = AffineMap(None, np.zeros(N))

SCALARS = {
    "abs": (scalars.Abs(), cp.abs),
    "pos": (scalars.Pos(), cp.pos),
    "square": (scalars.Square(), cp.square),
    "huber": (scalars.Huber(), cp.huber),
    "exp": (scalars.Exp(), cp.exp),
    "logistic": (scalars.Logistic(), cp.logistic),
    "abs^1.5": (scalars.AbsPower(1.5), lambda v: cp.abs(v) ** 1.5),
    "pos^3": (scalars.PosPower(3), lambda v: cp.pos(v) ** 3),
    "cube": (scalars.Power(3), lambda v: v**3),
    "sqrt": (scalars.Power(0.5), lambda v: -cp.sqrt(v)),
    "inverse": (scalars.Power(-1), cp.inv_pos),
    "log": (scalars.NegativeLog(), lambda v: -cp.log(v)),
    "entropy": (scalars.Entropy(), lambda v: -cp.entr(v) - v),
}
SHARES = np.array([1, 1, 1, 1, 2, 2]) / 8
FUNCTIONS = {
    name: (lambda h=h: Elementwise(h, WEIGHTS), lambda v, f=f: WEIGHTS @ f(v))
    for name, (h, f) in SCALARS.items()
} | {
    "sum_largest": (lambda: coupled.SumLargest(N, 2, 2.5), lambda v: 2 * cp.sum_largest(v, 2.5)),
    "log_sum_exp": (lambda: coupled.LogSumExp(N, 2), lambda v: 2 * cp.log_sum_exp(v)),
    "3-norm": (lambda: coupled.PNorm(N, 2, 3), lambda v: 2 * cp.pnorm(v, 3)),
    "half-norm": (lambda: coupled.PNorm(N, 0.2, 0.5), lambda v: -0.2 * cp.pnorm(v, 0.5)),
    "harmonic": (lambda: coupled.PNorm(N, 9, -1), lambda v: -9 * cp.pnorm(v, -1)),
    "geo_mean": (
        lambda: coupled.GeoMean(N, 2, SHARES),
        lambda v: -2 * cp.geo_mean(v, SHARES, approx=False),
    ),
    "quad_over_lin": (
        lambda: coupled.QuadOverLin(N, 2),
        lambda v: 2 * cp.quad_over_lin(v[:-1], v[-1]),
    ),
    "rel_entr": (
        lambda: coupled.RelativeEntropy(WEIGHTS[:3]),
        lambda v: WEIGHTS[:3] @ cp.rel_entr(v[:3], v[3:]),
    ),
}


def term_and_model(name, use):
    """Return the term, and its variable, cost and constraints in stock cvxpy."""
    make, stock = FUNCTIONS[name]
    function, v = make(), cp.Variable(N + (use == "epigraph"))
    domain = [v[:N][np.broadcast_to(function.domain, N)] >= 0] if np.any(function.domain) else []
    if use == "cost":
        return Cost(ROWS, function), v, stock(v), domain
    level = float(stock(cp.Constant(np.linspace(0.6, 1.3, N))).value)
    level -= 2 * (level < 0 and name != "entropy")
    term = Limit(
        AffineMap(None, np.zeros(v.size)), Sublevel([function], np.zeros(N, int), np.array([level]))
    )
    return term, v, 0, [*domain, stock(v[:N]) + (v[N] if v.size > N else 0) <= level]


CASES = [
    (name, use)
    for name in FUNCTIONS
    for use in ("cost", "limit", "epigraph")
    if (name, use) != ("rel_entr", "limit")
]


@pytest.mark.parametrize(("name", "use"), CASES)
def test_the_proximal_step_and_the_conjugate(name, use):
    term, v, cost, limits = term_and_model(name, use)
    point, penalty = np.resize(POINT[::-1], v.size), np.resize(PENALTY, v.size)
    cp.Problem(cp.Minimize(cost + penalty @ (v - point) ** 2 / 2), limits).solve(cp.CLARABEL)
    near = term.prox(point, penalty)
    assert near == pytest.approx(v.value, abs=5e-4)

    dual, found = term.nearest_dual(penalty * (point - near)), term.assess(near)
    assert dual == pytest.approx(penalty * (point - near), abs=1e-9)
    assert (found.excess <= 1e-11 * found.scale).all()
    assert term.conjugate(dual) == pytest.approx(dual @ near - found.cost, abs=1e-8)
    other = term.nearest_dual(point)
    assert term.conjugate(other) >= other @ near - found.cost - 1e-9


@pytest.mark.parametrize(("name", "use"), [case for case in CASES if case[1] != "limit"][::2])
def test_the_cones(name, use):
    term, v, cost, limits = term_and_model(name, use)
    gain = np.resize(POINT, v.size)
    best = cp.Problem(cp.Maximize(gain @ v - cost), [*limits, v >= -1, v <= 2]).solve(cp.CLARABEL)
    box = Polytope.box(np.full(v.size, -1.0), np.full(v.size, 2.0))
    lifting = Lifting(Instance(box, -gain, terms=[term]), np.ones(v.size))
    solution = next(s for s in interior.iterates(lifting.program()) if s.progress < 1e-8)
    x, (dual,) = lifting.design(solution), lifting.multipliers(solution).terms
    assert gain @ x - term.assess(x).cost == pytest.approx(best, abs=1e-4)
    bound = term.conjugate(dual) + np.maximum(dual - gain, 2 * (gain - dual)).sum()
    assert bound == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("name", SCALARS)
def test_a_proximal_step_is_accurate_in_any_units(name):
    scalar, sizes = SCALARS[name][0], 10.0 ** np.arange(-12, 13, 3)
    point, step = (a.ravel() for a in np.meshgrid(np.r_[-sizes, 0, sizes], sizes))
    v = Elementwise.unweighted(scalar, point.size).prox(point, step)
    width = 1e-12 * (np.abs(v) + np.abs(point)) + 1e-60
    with np.errstate(over="ignore"):
        below, above = (u - point + step * scalar(u, 1) for u in (v - width, v + width))
    noise = 1e-14 * step * (name == "entropy")  # the rounding of log v near 1
    assert (above >= -noise).all()
    assert ((below <= noise) | (scalar.has_domain & (v <= width))).all()


@pytest.mark.parametrize("name", SCALARS)
def test_a_sublevel_set_ends_at_its_level(name):
    scalar = SCALARS[name][0]
    levels = scalar(np.array([0.3, 1.7, 4.0]))
    ends = [np.broadcast_to(end, 3) for end in scalar.sublevel(levels)]
    for end in ends:
        is_tight = np.isfinite(end) & (end != 0)
        assert scalar(end[is_tight]) == pytest.approx(levels[is_tight])
    assert (scalar(np.clip(np.full(3, 0.9), *ends)) <= levels + 1e-12).all()
    assert np.isclose(ends, [0.3, 1.7, 4.0]).any(axis=0).all()


def test_limits_side_by_side_are_projected_apart():
    parts = [Elementwise(scalars.Exp(), WEIGHTS[:4]), Elementwise(scalars.Huber(), WEIGHTS[4:])]
    owner, bounds = np.array([0, 0, 1, 2, 0, 1]), np.array([1.0, 50.0, 2.0])
    v = cp.Variable(N)
    values = cp.multiply(WEIGHTS, cp.hstack([cp.exp(v[:4]), cp.huber(v[4:])]))
    limits = [cp.sum(values[owner == k]) <= bound for k, bound in enumerate(bounds)]
    cp.Problem(cp.Minimize(PENALTY @ (v - POINT) ** 2 / 2), limits).solve(cp.CLARABEL)
    term = Limit(ROWS, Sublevel(parts, owner, bounds))
    near = term.prox(POINT, PENALTY)
    assert near == pytest.approx(v.value, abs=1e-4)
    prices = term.sublevel.prices(PENALTY * (POINT - near))
    assert prices == pytest.approx([limit.dual_value for limit in limits], abs=1e-3)


def test_a_root_that_rounding_keeps_from_the_tolerance_ends_without_bisection():
    calls = []

    def steep(x):
        calls.append(x)
        return np.expm1(1e3 * (-12.5 - x)) + 3e-13

    root = falling_root(steep, np.array([-12.4997]), 1e-4, (-300, 300), 1e-15)
    assert abs(root[0] + 12.5) < 1e-13 and len(calls) < 15

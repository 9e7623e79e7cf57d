"""The cheapest weights for a required distance, and starts from the user's values."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests.reference import Twin, assert_solved, landscape

SHAPE, ENDS = (14, 16), ([(2, 1)], [(11, 14)])
BASE, PRICE = landscape(SHAPE, 3, 0.6), landscape(SHAPE, 4, 0.5)
PLAIN = cg.geodesic(cg.Grid(SHAPE), BASE, *ENDS).distance

pytestmark = pytest.mark.parametrize("scheme", ["forward", "upwind"])


def cheapest(scheme, required, unit=1.0, more=lambda x: []):
    def build(distance):
        x = cp.Variable(SHAPE, name="x")
        delay = distance(cg.Grid(SHAPE, scheme=scheme), unit * BASE + x, *ENDS)
        limits = [delay >= unit * required, x >= 0, x <= 3 * unit, *more(x)]
        return cp.Minimize(cp.sum(cp.multiply(PRICE, x))), limits

    return build


@pytest.mark.parametrize("more", [lambda x: [], lambda x: [cp.sum(x[:5]) <= 4]])
@pytest.mark.parametrize("factor", [1.3, 2.5])
def test_value_and_duals_match_clarabel(scheme, factor, more):
    twin = Twin(cheapest(scheme, factor * PLAIN, more=more))
    twin.check(tol=1e-4)
    pairs = list(zip(twin.problem.constraints, twin.stock.constraints, strict=False))
    for ours, theirs in pairs[:1] + pairs[3:]:
        assert ours.dual_value == pytest.approx(theirs.dual_value, rel=0.03, abs=0.01)


def test_units_do_not_change_the_steps(scheme):
    steps = []
    for unit in (1e-6, 1.0, 1e6):
        problem = cp.Problem(*cheapest(scheme, 2 * PLAIN, unit)(cg.geodesic_distance))
        problem.solve(method="gdmp_admm")
        steps.append(problem.solver_stats.num_iters)
    assert max(steps) < 2 * min(steps)


def test_a_sweep_of_the_requirement_goes_on_from_the_last_solve(scheme):
    required = cp.Parameter(value=2 * PLAIN)
    problem = cp.Problem(*cheapest(scheme, required)(cg.geodesic_distance))
    for factor in (2, 2.2, 0.5, 1.5):
        required.value = factor * PLAIN
        problem.solve(method="gdmp_admm", warm_start=True)
        if factor < 1:
            assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(0, abs=1e-12))
        else:
            assert_solved(problem, Twin(cheapest(scheme, required.value)).optimum)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_guess_is_never_lost(scheme):
    def build():
        w = cp.Variable(SHAPE)
        delay = cg.geodesic_distance(cg.Grid(SHAPE, scheme=scheme), w, *ENDS)
        limits = [w >= BASE, w <= 4 * BASE, cp.sum(w) <= 1.2 * BASE.sum()]
        return cp.Problem(cp.Maximize(delay), limits), w

    (cold, w), (warm, guess) = build(), build()
    cold.solve(method="gdmp_admm")
    steps, best = cold.solver_stats.num_iters, cold.solve(method="gdmp_admm", tol=1e-5)
    guess.value = w.value
    warm.solve(method="gdmp_admm", warm_start=True)
    assert_solved(warm, best)
    assert warm.solver_stats.num_iters <= steps - (scheme == "forward")
    if scheme == "upwind":  # values set after a solve count too, and one sweep measures them
        guess.value = np.array(w.value) * (1 - 1e-6)
        assert warm.solve(method="gdmp_admm", warm_start=True, max_iters=1) >= 0.9999 * best

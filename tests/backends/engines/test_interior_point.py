"""The interior point method: its barriers against differences, and its answers against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.engines.loop import Loop
from tests import extras
from tests.reference import Twin, landscape

OWNER = np.array([0, 0, 1])
CONES = [
    (barriers.Orthant(3), 3),
    (barriers.Perspective(barriers.SQUARE, 2, OWNER), 7),
    (barriers.Perspective(barriers.NEGATIVE_LOG, 2, OWNER), 7),
    (barriers.Perspective(barriers.power(0.3), 2, OWNER), 7),
    (barriers.Spectral(3, 2), 12),
    (barriers.Spectral(3, 1, barriers.NEGATIVE_LOG), 8),
    (barriers.Spectral(3, 1, barriers.power(-1.0)), 8),
]


@pytest.mark.parametrize(("cone", "size"), CONES)
def test_a_barrier_agrees_with_its_own_differences(cone, size):
    rng = np.random.default_rng(0)
    s = cone.centre(rng.uniform(1, 2, size)) + 0.05 * rng.standard_normal(size)
    local = cone.at(s)
    hessian = (local.root().T @ local.root()).toarray()
    steps = 1e-6 * np.eye(size)
    differences = [(cone.at(s + d).gradient - cone.at(s - d).gradient) / 2e-6 for d in steps]
    np.testing.assert_allclose(hessian, differences, atol=1e-7)
    assert -local.gradient @ s == pytest.approx(cone.degree)
    r = rng.standard_normal(size)
    assert local.dual_squares(r).sum() == pytest.approx(r @ np.linalg.solve(hessian, r))
    assert cone.at(-s) is None


@pytest.fixture
def _interior_point_alone(monkeypatch):
    monkeypatch.setattr(Loop, "with_interior_point", lambda self, steps, cost, last: [last])


@pytest.mark.usefixtures("_interior_point_alone")
@pytest.mark.parametrize(
    "extra",
    [
        extras.tv_ball,
        extras.few_designs,
        extras.power_cone,
        extras.log_reward,
        extras.spectral_norm,
    ],
)
def test_it_proves_six_digits_under_further_constraints(extra):
    twin = Twin(extras.model(cg.Grid((9, 12)), [extra]))
    twin.check(tol=1e-6)
    assert twin.problem.solver_stats.num_iters < 50


@pytest.mark.usefixtures("_interior_point_alone")
@pytest.mark.parametrize("cost", [{"flow_norm": 1}, {"flow_norm": np.inf}, {"power": 3}])
@pytest.mark.parametrize("scheme", ["forward", "upwind"])
def test_it_takes_every_flow_cost(scheme, cost):
    def build(distance):
        w, low = cp.Variable((4, 5)), landscape((4, 5), 0)
        delay = distance(cg.Grid((4, 5), scheme=scheme), w, [(0, 0)], [(3, 4)], **cost)
        return cp.Maximize(delay), [w >= low, cp.sum(w - low) <= 10]

    Twin(build).check(tol=1e-6)

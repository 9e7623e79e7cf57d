"""Codes for no data under a mask are ignored, whoever solves the problem."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.routing.generic import handover

MASK = np.zeros((4, 4), dtype=bool)
MASK[0, 3] = True


def model(code, *, declared):
    lower, upper, price = (np.where(MASK, code, value) for value in (1.0, 3.0, 0.01))
    w = cp.Variable(MASK.shape, bounds=[lower, upper] if declared else None)
    limits = [cp.sum(w) <= 24] + ([] if declared else [w >= lower, w <= upper])
    distance = cg.geodesic_distance(cg.Grid(MASK.shape, mask=MASK), w, (0, 0), (3, 3))
    return cp.Problem(cp.Maximize(distance - cp.sum(cp.multiply(price, w))), limits), w


@pytest.mark.parametrize(("code", "declared"), [(np.nan, False), (-9999, False), (-9999, True)])
@pytest.mark.parametrize("way", ["dedicated", "fallback", "handover"])
def test_codes_change_nothing(way, code, declared, monkeypatch):
    (clean, _), (problem, w) = model(0.0, declared=False), model(code, declared=declared)
    clean.solve(solver=cp.CLARABEL)
    monkeypatch.setattr(handover, "_FEWEST_STEPS", 2)
    monkeypatch.setattr(handover, "_STEPS_PER_ROOT", 0)
    method = "gdmp_admm" if way == "dedicated" else "cvxgraph"
    problem.solve(method=method, tol=1e-5, solver=cp.CLARABEL if way == "fallback" else None)
    assert problem.solver_stats.solver_name == (method if way == "dedicated" else cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    assert [problem.value, problem.solution.opt_val] == pytest.approx([clean.value] * 2, rel=1e-4)
    assert w.value.sum() == pytest.approx(24, rel=1e-4)
    price = clean.constraints[0].dual_value
    assert problem.constraints[0].dual_value == pytest.approx(price, rel=1e-2)


def test_a_scalar_bound_holds_no_code():
    w = cp.Variable(MASK.shape, bounds=[1, 3])
    distance = cg.geodesic_distance(cg.Grid(MASK.shape, mask=MASK), w, (0, 0), (3, 0))
    problem = cp.Problem(cp.Maximize(distance))
    assert problem.solve(method="cvxgraph", solver=cp.CLARABEL) == pytest.approx(9)

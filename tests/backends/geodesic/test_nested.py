"""A start from coarser grids, and late penalties, change how soon a solve ends and nothing else."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.engines import lifting, splitting
from cvxgraph.backends.geodesic.engines.admm import reduced
from cvxgraph.backends.geodesic.engines.admm import state as admm_state
from cvxgraph.backends.geodesic.engines.admm.reduced import ReducedAdmm
from tests.reference import landscape


def delay(shape, scheme, kind="plain"):
    lower = landscape(shape, 0) if kind == "rough" else 2 + np.sin(np.indices(shape).sum(0) / 7)
    mask, w = np.zeros(shape, bool), cp.Variable(shape)
    mask[7:13, 3:9] = kind == "masked"
    sources, targets = (0,) * len(shape), tuple(side - 1 for side in shape)
    if kind == "regions":
        sources, targets = ([(i, j) for j in range(shape[1])] for i in (0, shape[0] - 1))
    spacing = (1, 1.5, 2)[: len(shape)]
    moves = {"calm": {"diagonals": True}, "wind": {"heading": 140 + 5 * lower, "elongation": 1.5}}
    grid = cg.Grid(shape, mask=mask, spacing=spacing, **moves.get(scheme, {"scheme": scheme}))
    distance = cg.geodesic_distance(grid, w, sources, targets)
    if kind == "priced":
        return cp.Problem(
            cp.Maximize(distance - 0.1 * cp.sum(w - lower)), [w >= lower, w <= 4 * lower]
        )
    limits = [w >= lower, cp.sum(w) <= 1.3 * lower.sum(), cp.sum(w[:9]) <= 1.1 * lower[:9].sum()]
    return cp.Problem(cp.Maximize(distance), [*limits, w <= 2 * lower])


def report(problem, **options):
    problem.solve(method="gdmp_admm", warm_start=False, **options)
    assert problem.status == "optimal"
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize(
    "case",
    [
        ((25, 18), "forward"),
        ((25, 18), "upwind", "masked"),
        ((25, 18), "forward", "regions"),
        ((25, 18), "upwind", "priced"),
        ((22, 9, 7), "upwind"),
        ((25, 18), "calm", "regions"),
        ((25, 18), "wind", "masked"),
        ((25, 18), "wind", "regions"),
    ],
)
def test_a_coarse_grid_has_nearly_the_same_distance_and_leads_to_the_optimum(case, monkeypatch):
    problem, distances, start = delay(*case), [], ReducedAdmm.start_from_coarse

    def measured(engine, grid, coarse):
        (state,) = coarse.states
        distances.append(state.potential[state.block.target] - state.potential[state.block.ground])
        start(engine, grid, coarse)

    cold = report(problem)
    monkeypatch.setattr(reduced, "TUNING", replace(reduced.TUNING, fewest_cells=100))
    monkeypatch.setattr(ReducedAdmm, "start_from_coarse", measured)
    nested = report(problem)
    reached = cold.potential[-1].min() if "regions" in case else cold.potential.flat[-1]
    assert distances[-1] == pytest.approx(reached, rel=0.1)
    assert max(cold.lower_bound, nested.lower_bound) <= min(cold.upper_bound, nested.upper_bound)


def test_ends_in_one_block_get_no_coarse_start(monkeypatch):
    monkeypatch.setattr(reduced, "TUNING", replace(reduced.TUNING, fewest_cells=60))
    problem = cg.gdmp_problem(cg.Grid((12, 12)), (4, 4), (4, 5), lower=1, upper=2, budget=150)
    assert report(problem).lower_bound == pytest.approx(2, rel=1e-3)


def test_late_penalties_reach_eight_digits_in_under_half_the_steps(monkeypatch):
    monkeypatch.setattr(lifting, "_STEPS", np.inf)
    problem = delay((20, 20), "upwind", "rough")
    found = report(problem, tol=1e-8)
    monkeypatch.setattr(admm_state, "LATE", np.inf)
    monkeypatch.setattr(splitting, "LATE", np.inf)
    with pytest.warns(UserWarning, match="max_iters"):
        problem.solve(method="gdmp_admm", tol=1e-8, max_iters=2 * found.history[-1].iteration)
    assert found.upper_bound == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)

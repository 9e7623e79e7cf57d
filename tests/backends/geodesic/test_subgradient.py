import cvxpy as cp
import pytest

import cvxgraph as cg
from tests.backends.geodesic.test_min_cost import problem_of, random_case
from tests.reference import assert_encloses, assert_solved, lens

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def test_the_upwind_lens():
    problem = lens(40, "upwind")
    problem.solve(method="gdmp_subgradient", tol=1e-2)
    assert_solved(problem, 6.025267, 1e-2)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6, 7])
def test_graphs(seed):
    problem, _ = problem_of(*random_case(seed))
    optimum = problem.solve(method="gdmp_flow")
    problem.solve(method="gdmp_subgradient", max_iters=3000)
    report = problem.solver_stats.extra_stats
    assert problem.value == pytest.approx(optimum, rel=2e-2)
    assert problem.status == (cp.OPTIMAL if report.gap <= 1e-3 else cp.USER_LIMIT)
    assert_encloses(report, optimum)


def test_a_limit_is_reported_and_a_warm_start_goes_on():
    problem = lens(40, "upwind")
    problem.solve(method="gdmp_subgradient", max_iters=30)
    first = problem.solver_stats.extra_stats
    assert problem.status == cp.USER_LIMIT
    assert_encloses(first, 6.025267)
    problem.solve(method="gdmp_subgradient", max_iters=30, warm_start=True)
    assert problem.solver_stats.extra_stats.gap < first.gap


def test_a_forward_grid_is_refused():
    with pytest.raises(cg.StructureError, match="upwind"):
        lens(16).solve(method="gdmp_subgradient")

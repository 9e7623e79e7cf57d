"""The user's own constraints and costs, against the same model in stock cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests import extras
from tests.reference import Twin, assert_solved, flat, landscape, slope_norms

SCHEMES = ["forward", "upwind"]
SHAPE = (8, 10)
BASE = landscape(SHAPE, 2, 0.5)
ENDS = [([(0, 0)], [(7, 9)]), ([(7, 0)], [(1, 8)]), ([(3, 0), (4, 0)], [(4, 9), (0, 5)])]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("extra", extras.ALL)
def test_each_kind_alone(extra, scheme):
    Twin(extras.model(cg.Grid(SHAPE, scheme=scheme), [extra])).check()


def mixture(seed):
    rng = np.random.default_rng(seed)
    grid = cg.Grid(rng.integers(5, 12, 2), scheme=SCHEMES[seed % 2])
    chosen = rng.choice(len(extras.ALL), rng.integers(2, 5), replace=False)
    return Twin(extras.model(grid, [extras.ALL[k] for k in chosen], seed))


@pytest.mark.parametrize("seed", [*range(24), 72, 240])
def test_random_mixtures(seed):
    twin = mixture(seed)
    if twin.stock.status == cp.INFEASIBLE:
        twin.problem.solve(method="gdmp_admm")
        assert twin.problem.status == cp.INFEASIBLE
    else:
        twin.check()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("extra", [extras.smooth, extras.tv_ball, extras.quadratic_cost])
def test_units_do_not_matter(extra, scale):
    grid = cg.Grid(SHAPE)
    problem = cp.Problem(*extras.model(grid, [extra], scale=scale)(cg.geodesic_distance))
    problem.solve(method="gdmp_admm")
    assert_solved(problem, scale * Twin(extras.model(grid, [extra])).optimum)


@pytest.mark.parametrize(
    "extra",
    [
        *(extras.regional, extras.row_budgets, extras.fixed_total, extras.l2_ball),
        *(extras.quadratic_ball, extras.exponential, extras.explicit_soc, extras.new_variable),
        *(extras.spectral_norm, extras.quadratic_cost, extras.huber_cost),
    ],
)
def test_duals_match_clarabel(extra):
    twin = Twin(extras.model(cg.Grid(SHAPE, scheme="forward"), [extra]))
    twin.check(tol=1e-6)
    for ours, theirs in zip(twin.problem.constraints, twin.stock.constraints, strict=False):
        for own, other in zip(ours.dual_variables, theirs.dual_variables, strict=True):
            np.testing.assert_allclose(own.value, other.value, rtol=2e-2, atol=3e-3)


def test_the_price_of_total_variation_matches_clarabel():
    """The bounds' duals are not unique where the weights are flat, but this one is."""
    twin = Twin(extras.model(cg.Grid(SHAPE, scheme="forward"), [extras.tv_ball]))
    twin.check(tol=1e-6)
    expected = twin.stock.constraints[3].dual_value
    assert twin.problem.constraints[3].dual_value == pytest.approx(expected, rel=1e-2)


def weighted_sum(w, delays):
    return cp.Maximize(delays[0] + 2 * delays[1] + 0.5 * delays[2]), [cp.sum(w - BASE) <= 25]


def worst_case(w, delays):
    return cp.Maximize(cp.minimum(*delays)), [cp.sum(w - BASE) <= 25]


def worst_of_stack(w, delays):
    return cp.Maximize(cp.min(cp.hstack(delays)) - 0.3 * cp.sum(w - BASE)), []


def least_cost(w, delays):
    return cp.Minimize(cp.sum(w - BASE)), [delays[0] >= 14]


def least_cost_for_all(w, delays):
    return cp.Minimize(cp.sum_squares(w - BASE)), [delay >= 12 for delay in delays]


def one_guaranteed(w, delays):
    return cp.Maximize(delays[0]), [delays[2] >= 9, cp.sum(w - BASE) <= 25]


def concave_utility(w, delays):
    return cp.Maximize(cp.log(delays[0]) + cp.sqrt(delays[1])), [cp.sum(w - BASE) <= 25]


SCENARIOS = [weighted_sum, worst_case, worst_of_stack, least_cost, least_cost_for_all]
SCENARIOS += [one_guaranteed, concave_utility]


def scenario_twin(scenario, scheme, upper=4, **cost):
    grid = cg.Grid(SHAPE, scheme=scheme)

    def build(distance):
        w = cp.Variable(SHAPE)
        objective, more = scenario(w, [distance(grid, w, *ends, **cost) for ends in ENDS])
        return objective, [w >= BASE, *([w <= upper * BASE] if upper else []), *more]

    return Twin(build)


@pytest.mark.parametrize("upper", [4, None])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_several_distances(scenario, scheme, upper):
    scenario_twin(scenario, scheme, upper).check()


def test_the_price_of_a_required_distance_matches_clarabel():
    twin = scenario_twin(least_cost, "upwind")
    twin.check(tol=1e-5)
    expected = twin.stock.constraints[2].dual_value
    assert twin.problem.constraints[2].dual_value == pytest.approx(expected, rel=1e-2)


def test_a_distance_that_is_long_enough_already_costs_nothing():
    w = cp.Variable(SHAPE)
    delay = cg.geodesic_distance(cg.Grid(SHAPE), w, *ENDS[0])
    problem = cp.Problem(cp.Minimize(cp.sum(w - BASE)), [w >= BASE, delay >= 1])
    problem.solve(method="gdmp_admm")
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(0, abs=1e-9)


def mean_arrival(w, phi):
    return cp.Maximize(cp.mean(phi)), [phi[0, 0] == 0]


def several_towns(w, phi):
    return cp.Maximize(cp.min(phi[:, -1])), [phi[:, 0] == 0]


def tied_targets(w, phi):
    level = cp.Variable()
    return cp.Maximize(level), [phi[:, -1] == level, phi[0, 0] == phi[7, 0], phi[0, 0] == 0]


def staggered_starts(w, phi):
    return cp.Maximize(phi[4, 9]), [phi[0, 0] == 0, phi[7, 3] == 2]


def capped_arrival(w, phi):
    return cp.Maximize(cp.sum(phi)), [phi[0, 0] == 0, phi <= 8]


def coupled(w, phi):
    return cp.Maximize(phi[7, 9]), [phi[0, 0] == 0, phi[4, 5] + w[2, 2] <= 5]


def required_arrival(w, phi):
    return cp.Minimize(cp.sum(w)), [phi[0, 0] == 0, phi[7, 9] >= 12]


def tracking(w, phi):
    return cp.Minimize(cp.sum_squares(phi[:, -1] - 20)), [phi[0, 0] == 0]


ON_POTENTIAL = [mean_arrival, several_towns, tied_targets, staggered_starts, capped_arrival]
ON_POTENTIAL += [coupled, required_arrival, tracking]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("write", ON_POTENTIAL)
def test_terms_on_the_potential(write, scheme):
    grid, w, phi = cg.Grid(SHAPE, scheme=scheme), cp.Variable(SHAPE), cp.Variable(SHAPE)
    objective, constraints = write(w, phi)
    constraints += [w >= BASE, w <= 4 * BASE, cp.sum(w - BASE) <= 25]
    stock = cp.Problem(objective, [*constraints, slope_norms(grid, phi) <= flat(w)])
    optimum = stock.solve(solver=cp.CLARABEL)
    problem = cp.Problem(objective, [*constraints, cg.gradient_cone(grid, phi, w)])
    problem.solve(method="gdmp_admm")
    assert_solved(problem, optimum)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_gradient_limit_on_the_weights_is_a_smoothness_constraint(scheme):
    grid = cg.Grid(SHAPE, scheme=scheme)

    def build(distance):
        w = cp.Variable(SHAPE)
        norms = cg.gradient_norm if distance is cg.geodesic_distance else slope_norms
        limits = [w >= BASE, cp.sum(w - BASE) <= 25, norms(grid, w - BASE) <= 0.2]
        return cp.Maximize(distance(grid, w, *ENDS[0])), limits

    Twin(build).check()


def test_congestion_costs_inside_another_atom():
    # A unit of flow over one edge costs its weight, so the budget is split evenly.
    w, one, other = cp.Variable(2), cp.Variable(2), cp.Variable(2)
    edge = cg.Graph([(0, 1)])
    gains = [
        phi[1] - phi[0] - cg.gradient_cost(edge, phi, w[k : k + 1], 2)
        for k, phi in enumerate((one, other))
    ]
    problem = cp.Problem(cp.Maximize(cp.minimum(*gains)), [w >= 1, cp.sum(w) <= 3])
    problem.solve(method="gdmp_admm")
    assert_solved(problem, 1.5)
    with pytest.raises(cg.StructureError, match="has none"):
        problem.solve(method="gdmp_flow")

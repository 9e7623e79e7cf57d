"""Rounding only ever weakens a bound. The references are exact, so no test here has any slack."""

from decimal import Context
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def bounds_of(problem):
    report = problem.solver_stats.extra_stats
    return [(each.lower_bound, each.upper_bound) for each in [*report.history, report]]


def assert_encloses(problem, optimum):
    for lower, upper in bounds_of(problem):
        assert lower <= optimum <= upper


def laplacian(graph, weights):
    matrix = np.full((graph.num_nodes,) * 2, Fraction(0))
    for (u, v), weight in zip(graph.edges, map(Fraction, weights), strict=True):
        matrix[[u, v, u, v], [u, v, v, u]] += [weight, weight, -weight, -weight]
    return matrix


def eliminated(matrix):
    """Return the pivots and the inverse, by Gauss and Jordan."""
    size, pivots = len(matrix), []
    rows = np.c_[matrix, np.eye(size, dtype=int).astype(object)]
    for k in range(size):
        pivots.append(rows[k, k])
        row = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], row)
        rows[k] = row
    return pivots, rows[:, size:]


def connectivity_side(matrix, level):
    """Return 1 if the second eigenvalue is above the level, and else -1, by the inertia."""
    if level <= 0 or level == np.inf:
        return 1 if level <= 0 else -1
    shifted = matrix - Fraction(level) * np.eye(len(matrix), dtype=int)
    return 1 if sum(pivot < 0 for pivot in eliminated(shifted)[0]) == 1 else -1


def uneven_graph(seed):
    """Return a ring with chords, and weights that span up to 18 decades."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 8))
    chords = [rng.choice(size, 2, replace=False) for _ in range(seed % 3)]
    graph = cg.Graph([(i, (i + 1) % size) for i in range(size)] + [tuple(c) for c in chords])
    heavy = 10.0 ** [0, 5, 9, 12, 15, 18][seed % 6] * rng.uniform(1, 2, graph.num_edges)
    weights = np.where(rng.random(heavy.size) < 0.5, heavy, rng.uniform(1, 2, heavy.size))
    return graph, weights * 10.0 ** rng.integers(-6, 7)


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.parametrize("kind", ["connectivity", "stock", "trees", "resistance", "pair"])
def test_spectral_bounds_enclose_the_exact_optimum_at_any_contrast(kind, seed):
    graph, most = uneven_graph(seed)
    x, size, exact = cp.Variable(most.size), graph.num_nodes, laplacian(graph, most)
    objective = {
        "connectivity": lambda: cp.Maximize(cg.algebraic_connectivity(graph, x)),
        "stock": lambda: cp.Maximize(cp.lambda_sum_smallest(cg.laplacian(graph, x), 2)),
        "trees": lambda: cp.Maximize(cg.log_spanning_trees(graph, x)),
        "resistance": lambda: cp.Minimize(cg.total_effective_resistance(graph, x)),
        "pair": lambda: cp.Minimize(cg.effective_resistance(graph, x, 1, size - 1)),
    }[kind]()
    problem = cp.Problem(objective, [x >= most * (-0.1 if kind == "stock" else 0.5), x <= most])
    problem.solve(method="spectral", tol=1e-9, max_iters=40)
    assert problem.status in (cp.OPTIMAL, cp.USER_LIMIT)
    lower, upper = bounds_of(problem)[-1]
    if most.max() < 1e6 * most.min() or problem.status == cp.OPTIMAL:
        assert upper - lower < 1e-3 * abs(upper)

    pivots, inverse = eliminated(exact[:-1, :-1])
    if kind == "trees":
        count, digits = np.prod(pivots), Context(prec=60)
        assert_encloses(problem, Fraction(digits.ln(digits.divide(*count.as_integer_ratio()))))
    elif kind in ("resistance", "pair"):
        total = size * np.trace(inverse) - inverse.sum()
        assert_encloses(problem, inverse[1, 1] if kind == "pair" else total)
    else:
        for lower, upper in set(bounds_of(problem)):
            assert connectivity_side(exact, lower) == 1 == -connectivity_side(exact, upper)


def idle_limit(kind, x, unit, leaves):
    """Return a limit that holds with equality for every x between 0 and ``0.4 * unit``."""
    ring = cg.Graph([(i, (i + 1) % 4) for i in range(4)])
    star = cg.Graph([(4, i) for i in range(leaves + 5) if i != 4], weights=[unit] * (leaves + 4))
    if kind == "resistance":
        return cg.effective_resistance(ring, x, 5, 6, base=star) <= 2 / unit
    if kind == "connectivity":
        return cg.algebraic_connectivity(ring, x, base=star) >= unit
    if kind == "lambda_max":
        return cp.lambda_max(cg.laplacian(ring, x, base=star)) <= (leaves + 5) * unit
    if kind == "mixing":
        return cg.mixing_rate(cg.Graph([(0, 1), (1, 2), (2, 0), (3, 4)]), x / unit) <= 1
    roads = cg.Graph([*ring.edges, (0, 2)])
    return cg.geodesic_distance(roads, cp.hstack([unit + x, [unit]]), 0, 2) >= unit


@pytest.mark.parametrize("kind", ["resistance", "connectivity", "lambda_max", "mixing", "distance"])
@pytest.mark.parametrize(
    ("unit", "leaves", "best", "constant"),
    [(1.0, 2, 0.0, 3), (2.0**-20, 3, 0.25, 0), (2.0**13, 9, 0.0, 0), (2.0**-20, 4, 0.25, 3)],
)
def test_a_limit_that_every_design_meets_with_equality_changes_nothing(
    kind, unit, leaves, best, constant
):
    x = cp.Variable(4, bounds=[0, 0.4 * unit])
    cost = cp.sum_squares(x / unit - best) + (best == 0) * np.arange(1, 5) @ x / unit
    problem = cp.Problem(cp.Minimize(constant + cost), [idle_limit(kind, x, unit, leaves)])
    problem.solve(method="gdmp_admm" if kind == "distance" else "spectral", max_iters=2000)
    assert problem.status == cp.OPTIMAL
    assert_encloses(problem, constant)
    assert problem.value <= constant * 1.0011 + 1e-9


def test_no_worse_than_today_is_proved_on_a_sparse_graph():
    path = cg.Graph([(i, i + 1) for i in range(299)])
    today = cg.algebraic_connectivity(path, np.ones(299)).value
    x = cp.Variable(2, bounds=[0, 1])
    after = cg.algebraic_connectivity(cg.Graph([(0, 299), (7, 200)]), x, base=path)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [after >= today])
    assert problem.solve(method="spectral", max_iters=500) == 0 and problem.status == cp.OPTIMAL


RING = cg.Graph([(i, (i + 1) % 6) for i in range(6)])
ZEROS = {
    "nothing is bought": lambda x, t: (cp.norm1(x), [cg.mixing_rate(RING, x) <= 1.2]),
    "nothing is bought, smoothly": lambda x, t: (
        cp.sum_squares(x),
        [cg.mixing_rate(RING, x) + t <= 1.2, t >= 0, cp.abs(cp.diff(x)) <= 0.1],
    ),
    # A unit of weight on the ring adds at most 1/6 to its connectivity.
    "no edge is worth its price": lambda x, t: (
        cp.sum(x) / 5 - cg.algebraic_connectivity(RING, x),
        [x >= 0, x <= 1],
    ),
    "terms cancel": lambda x, t: (
        1 - cg.algebraic_connectivity(RING, x),
        [x >= 0, cp.sum(x) <= 6],
    ),
    "no margin is left": lambda x, t: (
        t,
        [x >= 0, cp.sum(x) <= 12, cg.geodesic_distance(RING, x, 0, 3) + t >= 6],
    ),
    "any feasible point": lambda x, t: (0, [x <= 2, cg.total_effective_resistance(RING, x) <= 12]),
}


@pytest.mark.parametrize("name", ZEROS)
def test_an_optimum_of_zero_is_optimal(name):
    cost, limits = ZEROS[name](cp.Variable(6), cp.Variable())
    problem = cp.Problem(cp.Minimize(cost), limits)
    problem.solve(method="gdmp_admm" if "margin" in name else "spectral", max_iters=2000)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.extra_stats.gap == 0
    assert_encloses(problem, 0)
    assert abs(problem.value) <= 1e-9


@pytest.mark.parametrize("most", [1e9, 1e14, 1e20])
def test_a_vast_box_does_not_make_a_small_optimum_count_as_zero(most):
    x = cp.Variable(6, bounds=[0, most])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cg.algebraic_connectivity(RING, x) >= 2**-10])
    problem.solve(method="spectral", max_iters=300)
    assert_encloses(problem, 6 * 2**-10)
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(6 * 2**-10, rel=1e-3)


def test_a_huge_weight_does_not_make_the_optimum_count_as_zero():
    """The potential must cross a wall of 1e16, whose rounding dwarfs the objective."""
    land = np.where(np.arange(5) == 2, 1e16, 1.0) * np.ones((3, 1))
    x, phi = cp.Variable(land.shape, bounds=[0, 9]), cp.Variable(land.shape)
    limits = [cg.gradient_cone(cg.Grid(land.shape), phi, land + x), phi[0, 1] - phi[0, 0] >= 5]
    problem = cp.Problem(cp.Minimize(cp.sum(x)), limits)
    problem.solve(method="gdmp_admm", max_iters=300)
    assert_encloses(problem, 4)
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize("miss", [5e-11, 3e-10])
def test_a_limit_that_is_missed_by_rounding_proves_no_wild_bound(miss):
    """The graph is in two pieces, so its mixing rate is 1 at best."""
    x, pieces = cp.Variable(4, nonneg=True), cg.Graph([(0, 1), (1, 2), (2, 0), (3, 4)])
    limits = [cg.mixing_rate(pieces, x) <= 1 - miss, cp.sum(x) <= 0.6]
    problem = cp.Problem(cp.Minimize(2 + cp.sum_squares(x - 0.1)), limits)
    problem.solve(method="spectral", max_iters=260)
    assert problem.status in (cp.OPTIMAL, cp.USER_LIMIT)
    assert_encloses(problem, 2)

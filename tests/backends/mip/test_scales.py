"""Bounds of the integer searches against brute force in fractions, over wide ranges of scale."""

import itertools
import math
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgraph as cg
from cvxgraph.backends.mip.lp import ScaledLP

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
ARCS = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (0, 3)]
TOL = 1e-6
exact = np.vectorize(Fraction, otypes=[object])


def shortest(w):
    return min(w[0] + w[3], w[1] + w[4], w[0] + w[2] + w[4], w[5])


def determinant(rows):
    if len(rows) == 1:
        return rows[0, 0]
    minors = (np.delete(rows[1:], j, axis=1) for j in range(len(rows)))
    return sum((-1) ** j * rows[0, j] * determinant(minor) for j, minor in enumerate(minors))


def laplacian(w):
    ends = np.eye(4, dtype=int)[np.array(ARCS).T]
    return (ends[0] - ends[1]).T * w @ (ends[0] - ends[1])


def log_trees(w):
    count = determinant(laplacian(w)[1:, 1:])
    return Fraction(math.log(count.numerator) - math.log(count.denominator))


def conductance(w):
    """Minus the resistance between nodes 0 and 1."""
    return -determinant(laplacian(w)[2:, 2:]) / determinant(laplacian(w)[1:, 1:])


QUANTITIES = {
    "distance": (lambda w: cg.geodesic_distance(cg.Graph(ARCS, directed=True), w, 0, 3), shortest),
    "trees": (lambda w: cg.log_spanning_trees(cg.Graph(ARCS), w), log_trees),
    "resistance": (lambda w: -cg.effective_resistance(cg.Graph(ARCS), w, 0, 1), conductance),
}


def check(kind, seed):
    """Some choice meets each limit with equality, in decimals that floats only approximate."""
    rng, (atom, true) = np.random.default_rng(seed), QUANTITIES[kind]
    is_route, most = kind == "distance", 1 + (seed % 4 == 3)
    unit, size = 2.0 ** rng.integers(-30, 30), 6 if most == 1 else 4
    base = unit * rng.integers(1, 99, 6)
    gain = unit * rng.integers(1, 99, 6) * 2.0 ** rng.choice([0, 0, 36 if is_route else 12], 6)
    gain = gain[:, None] * np.eye(6, size) * np.where(rng.random(size) < 0.3, -1, 1)
    base -= most * np.minimum(gain, 0).sum(axis=1)
    tenths, power = (
        rng.integers(1, 9, (2, size)) * (rng.random((2, size)) < 0.7),
        rng.integers(-9, 9),
    )
    tenths[:, 0] += 1
    reference, costs = rng.integers(most + 1, size=size), rng.integers(1, 9, size)
    limits, is_equation = tenths @ reference, rng.random() < 0.5
    level = true(exact(base + gain @ reference))
    price = 2.0 ** round(math.log2(abs(level) or 1) - 5)
    goal, shift = rng.choice(["best", "priced", "cheapest"]), float(rng.choice([0, level]))
    level = float(level) - 1e-11 * (abs(level) + (kind == "trees")) * (not is_route)

    def worth(y, level=level):
        spent, quantity = tenths @ y - limits, true(exact(base + gain @ y))
        if spent.max() > 0 or (is_equation and spent[1]):
            return -math.inf
        if goal == "cheapest":
            return -int(costs @ y) if quantity >= level else -math.inf
        return quantity - Fraction(shift) - (goal == "priced") * Fraction(price * (costs @ y))

    x = cp.Variable(size, integer=True, bounds=[0, most])
    quantity, spent = atom(base + gain @ x), tenths * 10.0**power @ x - limits * 10.0**power
    rows = [spent[0] <= 0, spent[1] == 0 if is_equation else spent[1] <= 0]
    if goal == "cheapest":
        problem = cp.Problem(cp.Maximize(-costs @ x), [*rows, quantity >= level])
    else:
        charge = price * costs @ x if goal == "priced" else 0
        problem = cp.Problem(cp.Maximize(quantity - shift - charge), rows)
    optimum = max(map(worth, map(np.array, itertools.product(range(most + 1), repeat=size))))
    noise = (1e-15 if is_route else 1e-11) * (abs(shift) + abs(optimum) + (kind == "trees"))
    for options in ({"max_iters": 2}, {"exact": True}):
        try:
            problem.solve(method="gdmp_integer" if is_route else "spectral", tol=TOL, **options)
        except cp.SolverError:  # stopped before its first choice
            assert "max_iters" in options
            continue
        report = problem.solver_stats.extra_stats
        assert report.upper_bound >= optimum - noise
    assert report.lower_bound <= worth(x.value.astype(int), level - 1e-9 * abs(level)) + noise
    assert problem.status == cp.OPTIMAL or (not is_route and abs(optimum) < 1e-2 * abs(shift))


@pytest.mark.parametrize(
    ("kind", "seed"),
    [(kind, seed) for kind in QUANTITIES for seed in range(24 if kind == "distance" else 8)],
)
def test_no_bound_cuts_off_the_best_choice(kind, seed):
    check(kind, seed)


def test_an_equation_of_fixed_columns_is_not_broken_by_rounding():
    x = cp.Variable(6, boolean=True)
    travel = QUANTITIES["distance"][0](1 + x)
    rows = [np.array([0.1, 0.2, 0.8, 0, 0, 0.8]) @ x == 0.3, cp.sum(x) <= 3, x[3] + x[4] <= 1]
    problem = cp.Problem(cp.Maximize(travel), rows)
    assert problem.solve(method="gdmp_integer", exact=True) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_of_a_linear_program_holds_in_fractions(seed):
    """One row makes it a knapsack, which filling in order solves."""
    rng, size = np.random.default_rng(seed), 12
    gains, loads, upper = 10 ** rng.uniform(-3, 3, (3, size))
    room = np.array([rng.uniform(0.1, 0.9) * loads @ upper])
    box = np.zeros(size), upper
    program = ScaledLP(-gains, np.ones(size), 1.0)
    program.add_rows(sp.csr_array([loads]), room)
    left, optimum = Fraction(room[0]), Fraction()
    for gain, load, most in sorted(exact([gains, loads, upper]).T, key=lambda e: -e[0] / e[1]):
        taken = min(most, left / load)
        left, optimum = left - taken * load, optimum - taken * gain
    bound = program.solve(*box, lambda: False).bound
    assert optimum * (1 + Fraction(1e-12)) <= bound <= optimum

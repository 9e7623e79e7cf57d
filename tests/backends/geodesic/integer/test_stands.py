"""Whole stands under an adjacency rule, against plain greedy with swaps and against brute force."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgraph as cg
from cvxgraph.backends.geodesic.integer import solver
from cvxgraph.backends.mip.cliques import clique_rows
from cvxgraph.backends.mip.propagation import Box, Rows
from tests.stands import forest, greedy_and_swaps

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


class Stands:
    def __init__(self, side, count, seed, kind="distance", share=0.3):
        self.stand, self.pairs, self.base = forest(side, count, seed)
        self.area, self.budget = np.bincount(self.stand.ravel()), share * side**2
        self.grid, self.kind = cg.Grid((side, side), diagonals=False), kind
        self.x = x = cp.Variable(count, boolean=True)
        self.rules = [x[self.pairs[:, 0]] + x[self.pairs[:, 1]] <= 1]
        self.problem = cp.Problem(
            cp.Maximize(self.delay(x)), [*self.rules, self.area @ x <= self.budget]
        )

    def delay(self, x):
        w, last = cp.multiply(self.base, 1 + 9 * x[self.stand]), len(self.base) - 1
        fire, towns = (last // 2, 0), [(0, last), (last, last)]
        if self.kind == "transport":
            supply, demand = np.zeros((2, *self.base.shape))
            supply[fire], demand[:, last] = last + 1, 1
            return cg.transport_cost(self.grid, w, supply - demand)
        first, second = (cg.geodesic_distance(self.grid, w, fire, town) for town in towns)
        return {"distance": first, "worst": cp.minimum(first, second)}[self.kind]

    def value(self, x):
        self.x.value = x
        return self.problem.objective.value

    def is_apart(self, x):
        return x[self.pairs].sum(axis=1).max() <= 1

    def fits(self, x):
        return self.area @ x <= self.budget and self.is_apart(x)

    def plain(self):
        count = self.area.size
        return max(greedy_and_swaps(self.value, self.fits, count, per) for per in (1.0, self.area))


def only(monkeypatch, *names):
    monkeypatch.setattr(solver, "_PHASES", [p for p in solver._PHASES if p.name in names])


@pytest.mark.parametrize(("kind", "seed"), [("distance", 0), ("worst", 1), ("transport", 2)])
def test_the_greedy_phase_chooses_as_if_it_tried_every_stand(monkeypatch, kind, seed):
    only(monkeypatch, "greedy")
    model = Stands(12, 16, seed, kind)
    value = model.problem.solve(method="gdmp_integer")
    assert model.fits(model.x.value)
    assert value == pytest.approx(model.plain(), rel=1e-9)


def test_greedy_solves_for_the_value_on_a_forward_grid(monkeypatch):
    only(monkeypatch, "greedy")
    model = Stands(6, 7, 1, share=0.4)
    model.grid = cg.Grid((6, 6), scheme="forward")
    model.problem = cp.Problem(cp.Maximize(model.delay(model.x)), model.problem.constraints)
    assert model.problem.solve(method="gdmp_integer") == pytest.approx(model.plain(), rel=1e-3)


def test_greedy_meets_a_required_delay_and_then_saves_what_it_can(monkeypatch):
    only(monkeypatch, "greedy")
    model = Stands(14, 20, 3)
    wanted, unit = 1.3 * model.value(np.zeros(20)), np.eye(21, 20)
    cheapest = cp.Minimize(model.area @ model.x)
    problem = cp.Problem(cheapest, [*model.rules, model.delay(model.x) >= wanted])
    cost, x = problem.solve(method="gdmp_integer"), model.x.value
    assert model.is_apart(x)
    assert model.value(x) >= wanted
    for i, j in product(np.flatnonzero(x), [*np.flatnonzero(x == 0), 20]):
        other = x - unit[i] + unit[j]
        assert (
            model.area @ other >= cost or not model.is_apart(other) or model.value(other) < wanted
        )


def test_greedy_fills_a_count_that_must_be_met_exactly(monkeypatch):
    only(monkeypatch, "greedy")
    model = Stands(10, 14, 4)
    problem = cp.Problem(model.problem.objective, [*model.rules, cp.sum(model.x) == 3])
    value = problem.solve(method="gdmp_integer")
    plain = greedy_and_swaps(model.value, lambda x: x.sum() <= 3 and model.is_apart(x), 14)
    assert value == pytest.approx(plain, rel=1e-9)


def test_the_answer_and_its_bound_enclose_brute_force():
    model = Stands(10, 10, 5, "worst", share=0.4)
    value = model.problem.solve(method="gdmp_integer", tol=1e-6)
    choices = filter(model.fits, map(np.array, product([0.0, 1.0], repeat=10)))
    best = max(map(model.value, choices))
    assert value == pytest.approx(best, rel=1e-6)
    assert model.problem.solver_stats.extra_stats.upper_bound >= best * (1 - 1e-12)


def test_clique_rows_lower_the_root_bound(monkeypatch):
    only(monkeypatch, "rounding")
    bounds = []
    for rows in (clique_rows, lambda rows, box: sp.csr_array((0, box.lower.size))):
        monkeypatch.setattr(solver, "clique_rows", rows)
        problem = Stands(14, 20, 0, share=0.5).problem
        problem.solve(method="gdmp_integer")
        bounds.append(problem.solver_stats.extra_stats.upper_bound)
    assert bounds[0] < 0.9 * bounds[1]


@pytest.mark.parametrize("seed", range(5))
def test_no_clique_row_cuts_off_an_assignment(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-1, 5, (12, 7)) * (rng.random((12, 7)) < 0.45) / 10
    limits, box = rng.integers(3, 6, 12) / 10, Box(np.zeros(7), np.r_[np.ones(6), 2])
    cliques = clique_rows(Rows(sp.csr_array(matrix), limits, np.ones(7, bool)), box)
    points = np.array(list(product(*[[0, 1]] * 6, [0, 1, 2])))
    feasible = points[(points @ matrix.T <= limits + 1e-12).all(axis=1)]
    assert cliques.shape[0]
    assert (cliques @ feasible.T).max() <= 1

"""The report's bounds enclose optima that are known in closed form."""

import math

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.consensus.certificates import bounds, violation
from tests.routing.consensus.cases import METHOD, TRIANGLE, build, svm

AT = np.array([1.0, 2.0, 6.0])
# The cost and the constraints of the agent at a, and the least total.
KNOWN = {
    "mean": (lambda x, a: (cp.sum_squares(x - a), []), 28),
    "median": (lambda x, a: (cp.norm1(x - a), []), 10),
    "norms": (lambda x, a: (cp.norm(x - a), []), 5 * math.sqrt(2)),
    "linear program": (lambda x, a: (cp.sum(x), [x >= a]), 36),
    "disc": (lambda x, a: (a * cp.sum(x), [cp.norm(x) <= a]), -9 * math.sqrt(2)),
    "logarithms": (lambda x, a: (cp.sum(a * x - cp.log(x)), []), 6 + 6 * math.log(3)),
    "entropy": (lambda x, a: (-cp.sum(cp.entr(x)), [cp.sum(x) == 1]), -3 * math.log(2)),
    "dense form": (lambda x, a: (cp.quad_form(x - a, np.array([[1, 2], [2, 5]])), []), 140),
}


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("tol", [0.1, 1e-6])
def test_the_bounds_enclose_the_optimum_within_tol(name, tol):
    agent, optimum = KNOWN[name]
    problem, _ = build(TRIANGLE, lambda node, x: agent(x, AT[node]), size=2)
    problem.solve(method=METHOD, tol=tol)
    report = problem.solver_stats.extra_stats
    assert report.lower_bound <= optimum <= report.upper_bound
    assert report.certified and report.gap <= tol and "proven gap is" in report.message


def test_the_bounds_follow_the_sense_of_the_objective():
    x, y, z = (cp.Variable() for _ in range(3))
    objectives = cp.Maximize(-cp.abs(x - 1)), cp.Maximize(-2 * cp.abs(y - 4)), cp.Minimize(10)
    agents = dict(enumerate(zip((x, y, z), map(cp.Problem, objectives), strict=True)))
    report = cg.solve_agents(TRIANGLE, agents).report
    assert 7 - 1e-5 <= report.lower_bound <= 7 <= report.upper_bound <= 7 + 1e-5


def test_what_is_not_repaired_proves_nothing(monkeypatch):
    def idle(system, slack, steps, **_):
        return np.zeros(system.units.size), system.violation(slack)

    monkeypatch.setattr(violation.ConicSystem, "descend", idle)
    problem, _ = build(TRIANGLE, svm)
    problem.solve(method=METHOD, tol=1e-3)
    report = problem.solver_stats.extra_stats
    assert (report.lower_bound, report.upper_bound) == (-math.inf, math.inf)
    assert problem.status == "optimal" and not report.certified and "stand in" in report.message


def test_a_gap_that_stays_above_tol_at_most_doubles_the_rounds(monkeypatch):
    rounds = []
    for gap in (0, 3e-6):
        monkeypatch.setattr(bounds, "enclose", lambda *_, gap=gap: (1 - gap, 1))
        problem, _ = build(TRIANGLE, svm)
        problem.solve(method=METHOD)
        rounds.append(problem.solver_stats.num_iters)
    assert problem.status == "optimal" and rounds[1] == 2 * rounds[0]

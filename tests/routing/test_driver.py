"""The contract between the driver and a method."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.options import Options
from cvxgraph.backends.status import Status
from cvxgraph.routing import driver
from cvxgraph.routing.contract import Answer, Family, Method


def count(variable, call, previous):
    steps = 1 + (previous or 0)
    report = call.start().report("done", steps, steps)
    return Answer(Status.OPTIMAL, report, {variable.id: np.array(float(steps))}, state=steps)


FAMILY = Family("count", (), lambda problem, name: problem.variables()[0])


def test_a_method_is_one_value_and_the_driver_keeps_its_state():
    method, problem = (
        Method("count", Options, FAMILY, count),
        cp.Problem(cp.Maximize(cp.Variable())),
    )
    calls = (True, 1e-3), (True, 1e-4), (True, 1e-4), (False, 1e-4)  # the third asks nothing new
    values = [driver.solve(method, problem, warm_start=warm, tol=tol) for warm, tol in calls]
    assert values == [1, 2, 2, 1] and problem.solver_stats.solver_name == "count"


def test_an_obstacle_names_the_general_method_and_changes_nothing():
    method = Method("picky", Options, FAMILY, count, accepts=lambda model: "takes nothing.")
    with pytest.raises(cg.StructureError, match=r'picky takes nothing\. Use method="count"'):
        driver.solve(method, problem := cp.Problem(cp.Maximize(cp.Variable())))
    assert problem.status is None


def test_unbounded_or_infeasible_returns_the_last_point_of_the_search():
    w = cp.Variable(2)
    distance = cg.geodesic_distance(cg.Graph([(0, 1), (2, 3)]), w, 0, 3)
    lens = [cp.norm(w - np.array([x, 1.8])) <= 0.201 for x in (1.1, 1.5)]
    problem = cp.Problem(cp.Maximize(distance), [w >= 1, w <= 2, *lens])
    with pytest.warns(UserWarning, match="either unbounded or infeasible"):
        problem.solve(method="gdmp_admm", time_limit=0)
    assert problem.status == cp.USER_LIMIT and ((w.value >= 1) & (w.value <= 2)).all()

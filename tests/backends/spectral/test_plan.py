import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.spectral.engines import admm

SIZE = 40
RING = cg.Graph([(node, (node + 1) % SIZE) for node in range(SIZE)])


def solved(objective):
    w = cp.Variable(SIZE, nonneg=True)
    problem = cp.Problem(cp.Maximize(objective(w)), [cp.sum(w) <= SIZE])
    problem.solve(method="spectral")
    assert problem.status == cp.OPTIMAL
    return problem.value, problem.solver_stats.extra_stats.engines


def between_neighbours(w):
    return -cg.effective_resistance(RING, w, 0, 1)


def mixing(w):
    return -cg.mixing_rate(RING, w) - 1e-9 * cp.sum_squares(w)


LOWEST = 2 - 2 * np.cos(2 * np.pi / SIZE)


@pytest.mark.parametrize(
    "objective, optimum, engine",
    [
        (lambda w: cg.algebraic_connectivity(RING, w), LOWEST, "SDP interior point"),
        (lambda w: cg.log_spanning_trees(RING, w), np.log(SIZE), "projected gradient"),
        (mixing, -(4 - LOWEST) / (4 + LOWEST), "Burer-Monteiro"),
        (between_neighbours, -1 / SIZE, "ADMM"),
    ],
)
def test_the_report_names_the_engine(objective, optimum, engine):
    assert solved(objective) == (pytest.approx(optimum, rel=1e-3), (engine,))


def test_gradient_steps_go_on_where_admm_breaks_down(monkeypatch):
    def overflow(*args, **kwargs):
        raise FloatingPointError

    monkeypatch.setattr(admm._Potential, "advance", overflow)
    value, engines = solved(between_neighbours)
    assert value == pytest.approx(-1 / SIZE, rel=1e-3)
    assert engines == ("ADMM", "projected gradient")

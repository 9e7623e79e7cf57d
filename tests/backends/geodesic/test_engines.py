"""Which engines run, and that each takes or refuses a lattice by its offsets."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgraph as cg
from cvxgraph.backends.engines import no_atoms
from cvxgraph.backends.engines.loop import Loop
from cvxgraph.backends.geodesic import distance
from cvxgraph.backends.geodesic.engines.admm.grid_step import GridStep
from cvxgraph.backends.geodesic.gauges.norm import Norm
from cvxgraph.backends.geodesic.model import reduction
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import Options
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope
from tests.reference import landscape

RING = cg.Graph([(k, (k + 1) % 6) for k in range(6)])


@pytest.mark.parametrize(
    ("engine", "method", "optimum"),
    [
        ("reduced ADMM", "gdmp_admm", 4),
        ("least-cost ADMM", "gdmp_admm", 10),
        ("graph form ADMM", "gdmp_admm", 2),
        ("Kelley", "gdmp_admm", 8),
        ("min-cost flow", "gdmp_flow", 4),
        ("subgradient", "gdmp_subgradient", 4),
    ],
)
def test_the_report_names_the_engine_that_ran(engine, method, optimum):
    w = cp.Variable(6, bounds=[1, 9])
    goal = cg.geodesic_distance(RING, w, 0, 3, power=2 if engine == "graph form ADMM" else 1)
    problem = cp.Problem(cp.Maximize(goal), [cp.sum(w) <= 8])
    if engine == "least-cost ADMM":
        problem = cp.Problem(cp.Minimize(cp.sum(w)), [goal >= 5])
    if engine == "Kelley":
        goal += cg.geodesic_distance(RING, w, 1, 4)
        problem = cp.Problem(cp.Maximize(goal), problem.constraints)
    assert problem.solve(method=method, tol=1e-2) == pytest.approx(optimum, rel=1e-2)
    assert problem.solver_stats.extra_stats.engines == (engine,)


def test_offsets_that_the_vector_kernels_refuse_take_the_general_step():
    grid, weights = cg.Grid((5, 6), scheme="forward"), landscape((5, 6), 0)
    usual = grid._stencil()
    lattice = replace(usual.lattice, offsets=usual.lattice.offsets[::-1])
    swapped = replace(usual, head=usual.head.reshape(-1, 2)[:, ::-1].ravel(), lattice=lattice)
    assert GridStep.accepts(usual) and not GridStep.accepts(swapped)

    identity = AffineMap(None, np.zeros(grid.size))
    block = PotentialBlock(swapped, identity, supply=np.ones(1), gauge=Norm())
    block = reduction.between(block, np.array([0]), np.array([22]), connected=True).block
    bounds = distance.by_admm(block, weights.ravel(), 1e-4, 2000)[:2]
    expected = cg.geodesic_distance(grid, weights, (0, 0), (3, 4)).value
    assert bounds == pytest.approx((expected, expected), rel=2e-4)


@pytest.mark.parametrize("engine", ["graph form ADMM", "interior point"])
@pytest.mark.parametrize("least", [1.5, 3.0])
def test_an_instance_without_atoms_is_solved_or_proved_infeasible(engine, least, monkeypatch):
    if engine == "interior point":
        monkeypatch.setattr(Loop, "with_interior_point", lambda self, steps, cost, last: [last])
    rows = LinearRows(
        AffineMap(sp.csr_array(-np.ones((1, 2))), np.array([least])), np.zeros(1, bool)
    )
    instance = Instance(Polytope.box(np.zeros(2), np.ones(2)), np.array([1.0, 2.0]), terms=[rows])
    monitor = Monitor("test", Options())
    outcome = no_atoms.solve(instance, monitor)
    assert monitor.engines == [engine]
    if least > 2:
        assert outcome.status == cp.INFEASIBLE
    else:
        assert outcome.status == cp.OPTIMAL and outcome.lower <= -2 <= outcome.upper

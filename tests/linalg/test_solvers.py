"""Poisson solves and projections, against SciPy and cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgraph as cg
from cvxgraph.linalg.embedding import Embedding
from cvxgraph.linalg.krylov import Edges
from cvxgraph.linalg.poisson import Poisson
from cvxgraph.projections.cones import ConeProduct
from cvxgraph.projections.polytope import Polytope
from tests.reference import landscape


@pytest.mark.parametrize("on_lattice", [False, True])
@pytest.mark.parametrize("shape", [(9, 7), (64, 64), (67, 59), (1, 4001), (2003, 2)])
def test_poisson(shape, on_lattice):
    stencil = cg.Grid(shape, scheme="forward")._stencil()
    conductance = landscape(stencil.num_arcs, 0).astype(np.float32)
    poisson = Poisson(
        stencil.num_nodes, Embedding.of(stencil.cells, stencil.num_nodes, 5) if on_lattice else None
    )
    poisson.set_edges(Edges(stencil.tail, stencil.head, conductance), 2.0)
    rhs = landscape(stencil.num_nodes, 1)
    rhs -= rhs.mean()
    x, slopes = poisson.solve(rhs.copy(), 1e-7 * rhs.size), stencil.matrix()
    assert np.abs(slopes.T @ (2.0 * conductance * (slopes @ x)) - rhs).mean() < 1e-4


@pytest.mark.parametrize("seed", range(10))
def test_projection_onto_a_polytope_and_its_support(seed):
    rng, count = np.random.default_rng(seed), 1 + seed % 4
    budgets = rng.uniform(-0.3, 1, (count, 30)) * (rng.random((count, 30)) < 0.7)
    limits, equal = budgets @ rng.random(30), np.arange(count) == seed % 5
    polytope = Polytope(np.zeros(30), np.ones(30), sp.csr_array(budgets), limits, equal)
    point, compliance, out = 2 * rng.random(30), landscape(30, seed), np.empty(30)
    assert polytope.project(point, compliance, np.zeros(count), out, 1e-12)

    x = cp.Variable(30, bounds=[0, 1])
    rows = [a @ x == b if e else a @ x <= b for a, b, e in zip(budgets, limits, equal, strict=True)]
    cp.Problem(cp.Minimize(cp.square(x - point) @ (1 / compliance)), rows).solve(cp.CLARABEL)
    np.testing.assert_allclose(out, x.value, atol=1e-4)
    best = cp.Problem(cp.Maximize(point @ x), rows).solve(cp.CLARABEL)
    bound = polytope.support(point, np.zeros(count), polytope.lower, polytope.upper)[0]
    assert bound == pytest.approx(best) if count == 1 else bound >= best - 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_projection_onto_cones(seed):
    cones = ConeProduct(1, 2, (3,), (2, 4), 2, (0.3,))
    point, v = 2 * np.random.default_rng(seed).standard_normal(28), cp.Variable(28)
    members = [v[0] == 0, v[1:3] >= 0, cp.norm(v[4:6]) <= v[3], cp.PowCone3D(*v[25:], 0.3)]
    members += [cp.ExpCone(*v[19:22]), cp.ExpCone(*v[22:25])]
    for first, side in ((6, 2), (9, 4)):
        matrix = cp.Variable((side, side), PSD=True)
        for slot, (i, j) in enumerate(zip(*np.triu_indices(side), strict=True), first):
            members.append(v[slot] == matrix[i, j] * (1 if i == j else 2**0.5))
    cp.Problem(cp.Minimize(cp.sum_squares(v - point)), members).solve(cp.CLARABEL)
    np.testing.assert_allclose(cones.project(point), v.value, atol=1e-3)

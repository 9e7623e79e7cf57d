"""Poisson solves, against the sparse matrix."""

import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.linalg.embedding import Embedding
from cvxgraph.linalg.krylov import Edges
from cvxgraph.linalg.poisson import Poisson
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

"""Poisson solves, against the sparse matrix."""

import numpy as np
import pytest
from scipy import ndimage

import cvxgraph as cg
from cvxgraph.linalg.multigrid import krylov, planes
from cvxgraph.linalg.multigrid.embedding import Embedding, LatticeCycle
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.linalg.multigrid.poisson import Poisson
from tests.reference import landscape


@pytest.mark.parametrize("on_lattice", [False, True])
@pytest.mark.parametrize("shape", [(9, 7), (64, 64), (67, 59), (1, 4001), (2003, 2)])
def test_poisson(shape, on_lattice):
    stencil = cg.Grid(shape, scheme="forward")._stencil()
    conductance = landscape(stencil.num_arcs, 0).astype(np.float32)
    poisson = Poisson(
        stencil.num_nodes,
        Embedding.of(stencil.lattice.nodes, stencil.num_nodes, 5) if on_lattice else None,
    )
    poisson.set_edges(Edges(stencil.tail, stencil.head, conductance), 2.0)
    rhs = landscape(stencil.num_nodes, 1)
    rhs -= rhs.mean()
    x, slopes = poisson.solve(rhs.copy(), 1e-7 * rhs.size), stencil.matrix()
    assert np.abs(slopes.T @ (2.0 * conductance * (slopes @ x)) - rhs).mean() < 1e-4


@pytest.mark.parametrize("shape", [(256, 32), (131, 45)])
def test_a_lattice_cycle_is_symmetric_and_never_overshoots(shape, monkeypatch):
    stencil = cg.Grid(shape, scheme="forward")._stencil()
    conductance = (landscape(stencil.num_arcs, 0) ** 3).astype(np.float32)
    laplacian = stencil.matrix().T @ (conductance[:, None] * stencil.matrix())
    edges = Edges(stencil.tail, stencil.head, conductance)
    embedding = Embedding.of(stencil.lattice.nodes, stencil.num_nodes, 0)
    cycles = [LatticeCycle(edges, embedding)]
    monkeypatch.setattr(planes, "_BAND", 1)
    cycles.append(LatticeCycle(edges, embedding))

    def apply(rhs, cycle=cycles[0]):
        cycle.add(rhs, 1.0, x := np.zeros(rhs.size))
        return x

    u, v = np.random.default_rng(0).standard_normal((2, stencil.num_nodes))
    assert u @ apply(v) == pytest.approx(v @ apply(u), abs=1e-4 * u @ apply(u))
    np.testing.assert_allclose(apply(u, cycles[1]), apply(u), atol=1e-5 * np.abs(apply(u)).max())
    for _ in range(20):  # the power method
        u, v = apply(laplacian @ u), u
    assert (u @ laplacian @ u) / (v @ laplacian @ v) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("shape", [(120, 120), (121, 97)])
@pytest.mark.parametrize("blur", [0, 3])
def test_a_lattice_cycle_converges_around_masked_cells(shape, blur):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), blur)
    parts = ndimage.label(noise < np.quantile(noise, 0.9))[0].ravel()
    live = parts == 1 + np.argmax(np.bincount(parts)[1:])
    stencil = cg.Grid(shape, scheme="forward")._stencil()
    conductance = (live[stencil.tail] & live[stencil.head]).astype(np.float32)
    edges, (ground, *_, far) = Edges(stencil.tail, stencil.head, conductance), np.flatnonzero(live)
    cycle = LatticeCycle(edges, Embedding.of(stencil.lattice.nodes, stencil.num_nodes, ground))
    rhs = np.zeros(stencil.num_nodes)
    rhs[[ground, far]] = -1, 1
    x, slopes = krylov.solve(edges, cycle, rhs.copy(), 0.0, 12)[0], stencil.matrix()
    assert np.abs(slopes.T @ (conductance * (slopes @ x)) - rhs).sum() < 1e-3

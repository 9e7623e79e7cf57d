"""The grid's vectorised step, against the one that reads any stencil through index arrays."""

import platform
import re
from dataclasses import replace

import numba
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.geodesic.engines.admm import grid_kernels, grid_step
from cvxgraph.backends.geodesic.engines.admm.local_step import LocalStep
from cvxgraph.backends.geodesic.gauges.norm import Norm
from cvxgraph.backends.geodesic.model import reduction
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.linalg.affine import AffineMap
from tests.reference import landscape


def started(shape, scheme, real, is_masked):
    rng = np.random.default_rng(0)
    mask = (rng.random(shape) < 0.15) & is_masked
    grid = cg.Grid(shape, scheme=scheme, spacing=(1, 2, 0.5)[: len(shape)], mask=mask)
    block = PotentialBlock(
        grid._stencil(), AffineMap(None, np.zeros(grid.size)), supply=np.ones(1), gauge=Norm()
    )
    if is_masked:
        cells = np.flatnonzero(~mask)
        block = reduction.between(block, cells[:3], cells[-4:], connected=False).block
    steps = LocalStep(block), grid_step.GridStep(block.stencil)
    steps[1].set_precision(real)
    potential = rng.standard_normal(block.stencil.num_nodes)
    for step in steps:
        step.advance(potential, 1.0)
    return steps, potential, landscape(grid.size, 1), rng.random(grid.size) * 3 - 0.2


@pytest.mark.parametrize(("real", "error"), [(np.float32, 2e-5), (np.float64, 1e-10)])
@pytest.mark.parametrize("scheme", ["forward", "upwind"])
@pytest.mark.parametrize(
    ("shape", "is_masked"), [((40, 9), False), ((40, 9), True), ((12, 5, 4), True), ((1, 9), False)]
)
def test_both_take_the_same_steps(shape, is_masked, scheme, real, error, monkeypatch):
    monkeypatch.setattr(grid_step, "TUNING", replace(grid_step.TUNING, band=16))
    steps, potential, inverse, weights = started(shape, scheme, real, is_masked)
    weights, found = np.maximum(weights, 0), []
    for step in steps:
        residual, flow = np.zeros(potential.size), step.flow_within(inverse, weights)
        step.reflect_within(inverse, weights, potential, residual)
        step.advance(potential, 0.7)
        step.shift(inverse, 4 * inverse / 3, flow)
        step.advance(potential, 0.0)
        found.append((flow, residual, step.flow_within(inverse, weights)))
    for general, fast in zip(*found, strict=True):
        np.testing.assert_allclose(fast, general, atol=error * np.abs(general).max())


def test_on_ridges_the_weight_is_where_the_flow_meets_its_price():
    (general, fast), _, inverse, price = started((12, 5, 4), "upwind", np.float64, False)
    price = np.maximum(price, 0) / inverse
    fast.correct_ridges(price, inverse)
    weights = fast.sizes - price * inverse
    flow = general.flow_within(inverse, np.maximum(weights, 0)).reshape(-1, 3, 2)
    sizes = np.linalg.norm(flow.sum(axis=2), axis=1)
    assert 50 < (weights > 0).sum() < 230
    np.testing.assert_allclose(sizes, price + np.minimum(weights, 0) / inverse, atol=1e-9)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 code")
def test_the_root_search_uses_vector_instructions():
    kernel = grid_kernels.upwind_shares
    fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)  # a cached one shows no code
    fresh(
        np.ones((4, 8), np.float32),
        (0, 0),
        0,
        0.0,
        np.ones((10, 8), np.float32),
        np.empty(8, np.uint32),
    )
    assert re.search(r"sqrtps", fresh.inspect_asm(fresh.signatures[0]))

"""Projection onto cones, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from cvxgraph.projections.cones import ConeProduct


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

"""Affine maps against dense arithmetic."""

import itertools

import numpy as np
import scipy.sparse as sp

from cvxgraph.linalg.affine import AffineMap

DENSE = np.array([[1.0, 0, -2], [0, 3, 0], [-1, -1, 4]])


def test_the_range_is_that_of_the_corners_and_leaves_the_map_whole():
    affine = AffineMap(sp.csr_array(DENSE), np.arange(3.0))
    lower, upper = np.array([-1.0, 0, 2]), np.array([1.0, 5, 3])
    corners = [DENSE @ x + affine.offset for x in itertools.product(*np.c_[lower, upper])]
    least, most = affine.range(lower, upper)
    np.testing.assert_array_equal(least, np.min(corners, axis=0))
    np.testing.assert_array_equal(most, np.max(corners, axis=0))
    np.testing.assert_array_equal(affine.sparse.toarray(), DENSE)

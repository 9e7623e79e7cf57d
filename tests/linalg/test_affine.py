"""Affine maps against dense arithmetic."""

import itertools

import numpy as np
import pytest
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


@pytest.mark.parametrize("function", [None, np.abs, np.square])
def test_products_with_a_function_of_the_entries(function):
    twice = np.r_[0, 4, 4, 5], [2, 0, 2, 1, 1], [1.0, -2, -4, 3, -5]  # unsorted, and one repeats
    affine = AffineMap(sp.csr_array(twice[::-1], (3, 4)), np.ones(3))
    dense = (function or np.positive)(np.array([[-2.0, 3, -3, 0], [0, 0, 0, 0], [0, -5, 0, 0]]))
    x, y = np.arange(8.0)[::2], np.array([2, 7, -1])
    np.testing.assert_array_equal(affine.linear(x, function), dense @ x)
    np.testing.assert_array_equal(affine.adjoint(y, function), y @ dense)
    with pytest.raises(ValueError, match="cannot multiply"):
        affine.adjoint(x, function)

"""The entries of a Laplacian, and masses on its nodes.

With masses, the eigenvalues are those of  L v = value * masses * v.

The last node may be a ground, whose mass is infinite. The eigenvalues are then those of L without
its last row and column. Either way, n nodes have n - 1 of them beside the 0 of the constant v.

An eigenvector is kept as y = sqrt(masses) v, so that lengths and angles are the usual ones. It is
orthogonal to ``null``, and v is its potential. The basis of such vectors is all but the last column
of a Householder reflection, so a change of basis costs no product of matrices.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.domains.memory import require_memory


def degrees(size: int, tail: Ints, head: Ints, weights: Floats) -> Floats:
    """Return the sum of the sizes of the weights at each node, without self-loops."""
    sizes = np.abs(np.where(tail != head, weights, 0.0))
    return np.bincount(tail, sizes, size) + np.bincount(head, sizes, size)


def entries(size: int, tail: Ints, head: Ints) -> sp.coo_array:
    """Return the map from the weights to the flattened Laplacian."""
    rows = np.r_[tail * (size + 1), head * (size + 1), tail * size + head, head * size + tail]
    signs, edges = np.repeat([1.0, -1.0], 2 * tail.size), np.tile(np.arange(tail.size), 4)
    return sp.coo_array((signs, (rows, edges)), shape=(size * size, tail.size))


def dense_laplacian(size: int, tail: Ints, head: Ints, weights: Floats) -> Floats:
    half = np.bincount(tail * size + head, weights * (tail != head), size**2).reshape(size, size)
    matrix = -1.0 * half - half.T
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix


def across(matrix: Floats, tail: Ints, head: Ints) -> Floats:
    """Return ``a' matrix a`` for each edge a: the adjoint of ``dense_laplacian``."""
    diagonal = matrix.diagonal()
    return diagonal[tail] + diagonal[head] - matrix[tail, head] - matrix[head, tail]


class Masses:
    """None stands for a mass of 1 on each node.

    The ground has 0 in ``finite``, and all of the ``shares`` of the total mass.
    """

    def __init__(self, size: int, values: Floats | None = None) -> None:
        self.size, self.are_ones = size, values is None
        self.values = np.ones(size) if values is None else values
        self.is_grounded = bool(np.isinf(self.values[-1]))
        self.finite = np.where(is_ground := np.isinf(self.values), 0.0, self.values)
        self.shares = 1.0 * is_ground if self.is_grounded else self.values / self.values.sum()
        self.null, self._roots = np.sqrt(self.shares), np.sqrt(self.finite)
        self.scale = self.values**-0.5

    def potentials(self, vectors: Floats) -> Floats:
        return vectors if self.are_ones else _by_row(self.scale, vectors)

    def weighted(self, potentials: Floats) -> Floats:
        """Invert ``potentials``, for those that are ``centred``."""
        return potentials if self.are_ones else _by_row(self._roots, potentials)

    def centred(self, potentials: Floats) -> Floats:
        """Subtract the potential of the centre of mass."""
        return potentials - self.shares @ potentials

    def deflated(self, vectors: Floats) -> Floats:
        if self.are_ones:
            return self.centred(vectors)
        return vectors - np.multiply.outer(self.null, self.null @ vectors)

    def centring(self, matrix: Floats) -> Floats:
        """Return J times a matrix, both without the last node.

        ``v' J v`` is the squared length of the vector whose potential is v plus a constant.
        """
        return _by_row(self.finite[:-1], matrix - self.shares[:-1] @ matrix)

    def rates(self, tail: Ints, head: Ints, weights: Floats) -> Floats:
        """Return each node's degree over its mass. No eigenvalue exceeds twice the largest."""
        sums = degrees(self.size, tail, head, weights)
        return np.divide(sums, self.finite, out=np.zeros(self.size), where=self.finite > 0)

    def laplacian(self, tail: Ints, head: Ints, weights: Floats) -> Floats:
        """Return a matrix of side n - 1 that has the Laplacian's eigenvalues."""
        require_memory(48.0 * self.size**2, f"The eigenvalues of a graph of {self.size:,} nodes")
        matrix = dense_laplacian(self.size, tail, head, weights)
        return self._reduced(self.potentials(self.potentials(matrix).T))

    def gram(self, outer: Floats) -> Floats:
        """Turn a sum of outer products of potentials into that of their vectors."""
        for _ in range(2):
            outer = self.weighted(self.centred(outer)).T
        return outer

    def dual(self, outer: Floats) -> Floats:
        """Return the ``gram`` in the basis of ``laplacian``."""
        return self._reduced(self.gram(outer))

    def lifted(self, coordinates: Floats) -> Floats:
        """Return the potentials of columns in that basis."""
        normal = self._normal()
        turned = np.outer(normal, normal[:-1] @ coordinates)
        return self.potentials(np.pad(coordinates, ((0, 1), (0, 0))) - turned)

    def edges(self, tail: Ints, head: Ints) -> Floats:
        """Return each edge's row a in that basis: ``laplacian`` sums the weights times a' a."""
        basis = self.lifted(np.eye(self.size - 1))
        return basis[head] - basis[tail]

    def _reduced(self, matrix: Floats) -> Floats:
        normal = self._normal()
        image = matrix @ normal
        image -= (normal @ image / 2) * normal
        update = np.outer(normal[:-1], image[:-1])
        return matrix[:-1, :-1] - update - update.T

    def _normal(self) -> Floats:
        normal = self.null.copy()
        normal[-1] += 1
        return normal / normal[-1] ** 0.5


def _by_row(factors: Floats, rows: Any) -> Floats:
    return rows * factors.reshape(-1, *[1] * (rows.ndim - 1))

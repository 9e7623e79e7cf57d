"""Estimates of both ends of a spectrum. They prove nothing, but tell a proof where to look."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from cvxgraph._typing import Floats, Sparse


def ritz_ends(matrix: Sparse, known: Floats, every: int = 1) -> Iterator[Floats]:
    """Yield the least and greatest Ritz values after ``every`` so many steps of Lanczos.

    It runs orthogonally to a ``known`` unit eigenvector. The matrix has a norm of about 1.
    """
    vector = np.random.default_rng(0).standard_normal(known.size)
    vector -= known * (known @ vector)
    previous, length = np.zeros(known.size), float(np.linalg.norm(vector))
    diagonal: list[float] = []
    lengths: list[float] = []
    while length >= 1e-8:
        vector /= length
        image = matrix @ vector
        diagonal.append(vector @ image)
        lengths.append(length)
        vector, previous = image - diagonal[-1] * vector - length * previous, vector
        vector -= known * (known @ vector)
        if (length := float(np.linalg.norm(vector))) < 1e-8 or not len(diagonal) % every:
            yield eigvalsh_tridiagonal(diagonal, lengths[1:])[[0, -1]]

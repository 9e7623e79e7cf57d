"""Telling quickly that a graph's Laplacian has a dense factor.

The ordering that gives the exact fill takes minutes on a large expander, so this looks for the
spectral gap that marks one.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh_tridiagonal

from cvxgraph._typing import Floats, Ints, Sparse

_STEPS, _MARGIN = 50, 0.05  # of Lanczos, and how far its extreme values may then be off
_CORE_PER_SEPARATOR = 4  # a core starts where a column is a quarter full


def least_core(size: int, tail: Ints, head: Ints) -> int:
    """Estimate from below the nodes in the factor's dense core.

    Nodes whose removal halves the graph hold at least the share ``low / high`` of all degrees,
    where these are the extreme nonzero eigenvalues of the normalised Laplacian.
    """
    links = sp.csr_array((1.0 * (tail != head), (tail, head)), shape=(size, size))
    links = (links + links.T).sign()
    if not (degrees := links.sum(axis=1)).all():
        return 0
    scale = sp.diags_array(degrees**-0.5)
    values = 1 - _ritz_values(sp.csr_array(scale @ links @ scale), np.sqrt(degrees / degrees.sum()))
    share = (values.min() - _MARGIN) / (values.max() + _MARGIN)
    separator = np.searchsorted(np.sort(degrees)[::-1].cumsum(), share * degrees.sum())
    return min(_CORE_PER_SEPARATOR * int(separator), size)


def _ritz_values(matrix: Sparse, known: Floats) -> Floats:
    """Run Lanczos orthogonally to a known unit eigenvector, until it shows that there is no gap."""
    vector = np.random.default_rng(0).standard_normal(known.size)
    previous, diagonal, lengths, values = np.zeros(known.size), [], [], np.zeros(1)
    for _ in range(_STEPS):
        vector -= known * (known @ vector)
        if (length := float(np.linalg.norm(vector))) < 1e-8 or values.max() > 1 - _MARGIN:
            break
        vector /= length
        image = matrix @ vector
        diagonal.append(vector @ image)
        lengths.append(length)
        values = eigvalsh_tridiagonal(diagonal, lengths[1:])
        vector, previous = image - diagonal[-1] * vector - length * previous, vector
    return values

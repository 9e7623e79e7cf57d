"""Telling quickly that a graph is too costly to factor.

The ordering that gives the exact cost takes minutes on a large expander, so this looks first for
the spectral gap that marks one.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh_tridiagonal

from cvxgraph._typing import Floats, Sparse
from cvxgraph.backends.online.network import EdgeList
from cvxgraph.domains.memory import TooLargeError, memory_limit, require_memory
from cvxgraph.linalg.laplacian import Pattern

_BYTES_PER_NODE, _BYTES_PER_EDGE = 400, 150  # the least, which is for a graph without fill
_BYTES_PER_PAIR = 64  # of the nodes in a factor's dense core
_STEPS, _MARGIN = 50, 0.05  # of Lanczos, and how far its extreme values may then be off
_CORE_PER_SEPARATOR = 4  # a core starts where a column is a quarter full


def require_room(base: EdgeList) -> None:
    """Raise unless a game on this graph fits in memory."""
    size = base.num_nodes
    task = f"An online game on this graph of {size:,} nodes"
    require_memory(_BYTES_PER_NODE * size + _BYTES_PER_EDGE * len(base), task)
    if _BYTES_PER_PAIR * size**2 > memory_limit():
        require_memory(_BYTES_PER_PAIR * least_core(base) ** 2, task)
    Pattern(size, *base.ends.T)


def factor_work(edges: EdgeList, largest_core: int) -> float:
    """Return a factor's rough cost, or infinity if it is plainly too dense or cannot fit."""
    if edges.num_nodes > largest_core and least_core(edges) > largest_core:
        return math.inf
    try:
        return Pattern(edges.num_nodes, *edges.ends.T).work
    except TooLargeError:
        return math.inf


def least_core(edges: EdgeList) -> int:
    """Estimate from below the nodes in the dense core of a connected graph's factor.

    Nodes whose removal halves the graph hold at least the share ``low / high`` of all degrees,
    where these are the extreme nonzero eigenvalues of the normalised Laplacian.
    """
    links = edges.adjacency().sign()
    links = links + links.T
    degrees = links.sum(axis=1)
    scale = sp.diags_array(degrees**-0.5)
    values = 1 - _ritz_values(sp.csr_array(scale @ links @ scale), np.sqrt(degrees / degrees.sum()))
    share = (values.min() - _MARGIN) / (values.max() + _MARGIN)
    separator = np.searchsorted(np.sort(degrees)[::-1].cumsum(), share * degrees.sum())
    return min(_CORE_PER_SEPARATOR * int(separator), edges.num_nodes)


def _ritz_values(matrix: Sparse, known: Floats) -> Floats:
    """Run Lanczos for a fixed time, orthogonally to a known unit eigenvector."""
    vector = np.random.default_rng(0).standard_normal(known.size)
    previous, diagonal, lengths = np.zeros(known.size), [], []
    for _ in range(_STEPS):
        vector -= known * (known @ vector)
        if (length := float(np.linalg.norm(vector))) < 1e-8:
            break
        vector /= length
        image = matrix @ vector
        diagonal.append(vector @ image)
        lengths.append(length)
        vector, previous = image - diagonal[-1] * vector - length * previous, vector
    return eigvalsh_tridiagonal(diagonal, lengths[1:])

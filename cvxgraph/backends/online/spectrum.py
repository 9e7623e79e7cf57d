"""The lowest nonzero eigenpairs of one graph, to full accuracy and the same on every call."""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.online.edges import EdgeList
from cvxgraph.linalg.eigen import LowPairs, by_lanczos
from cvxgraph.linalg.laplacian import Factor, Pattern

_MOST_BLOCK_STEPS = 300
_USUAL, _FEWEST = 8, 5  # eigenpairs
_REPEATED = 1e-6  # relative: eigenvalues this close count as one


def whole_spectrum(edges: EdgeList) -> tuple[Floats, Floats]:
    """Return about eight eigenpairs, if possible with all or none of each repeated eigenvalue.

    A part of an eigenspace is arbitrary, so scores from it would depend on the order of the nodes.
    """
    values, vectors = low_spectrum(edges, _USUAL + 1)
    count = min(_USUAL, values.size)
    tied = np.flatnonzero(np.abs(values / values[count - 1] - 1) <= _REPEATED)
    if tied[-1] + 1 < values.size or values.size == edges.num_nodes - 1:
        count = tied[-1] + 1
    elif tied[0] >= _FEWEST:
        count = tied[0]
    return values[:count], np.ascontiguousarray(vectors[:, :count])


def low_spectrum(edges: EdgeList, count: int) -> tuple[Floats, Floats]:
    """Return k rising eigenvalues and their vectors (n, k). k is ``count``, or n - 1 if small."""
    pattern = Pattern(edges.num_nodes, *edges.ends.T)
    factor = Factor(pattern, edges.weights)
    found = by_lanczos(factor, count, _REPEATED)
    if found is None:
        pairs = LowPairs(pattern.size)
        pairs.update(factor, 1e-7, _MOST_BLOCK_STEPS, sharpness=2)
        kept = count if pattern.sparse else None
        found = pairs.values[:kept], pairs.vectors[:, :kept]
    return found[0], found[1][pattern.rank]

"""The lowest nonzero eigenpairs of one graph, to full accuracy and the same on every call."""

import contextlib
import inspect

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from cvxgraph._typing import Floats
from cvxgraph.backends.online.network import EdgeList
from cvxgraph.linalg.eigen import LowPairs
from cvxgraph.linalg.laplacian import Factor, Pattern

# Newer versions of SciPy restart from an unseeded vector, unless they are given a seed.
_SEED = {"rng": 0} if "rng" in inspect.signature(eigsh).parameters else {}
_MOST_RESTARTS, _MOST_BLOCK_STEPS = 50, 300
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
    found = _by_lanczos(factor, count) if pattern.sparse else None
    if found is None:
        pairs = LowPairs(pattern.size)
        pairs.update(factor, 1e-7, _MOST_BLOCK_STEPS, sharpness=2)
        kept = count if pattern.sparse else None
        found = pairs.values[:kept], pairs.vectors[:, :kept]
    return found[0], found[1][pattern.rank]


def _by_lanczos(factor: Factor, count: int) -> tuple[Floats, Floats] | None:
    """It is far faster than a block method, but can miss a repeated eigenvalue: then give None."""
    size = factor.pattern.size
    inverse = LinearOperator(
        (size, size), lambda x: factor.solve((x - x.mean()).reshape(size, 1)), dtype=float
    )
    start = np.random.default_rng(0).standard_normal(size)
    with contextlib.suppress(ArpackError):
        inverses, vectors = eigsh(
            inverse, count, which="LA", v0=start, tol=1e-10, maxiter=_MOST_RESTARTS, **_SEED
        )
        order = np.argsort(-inverses)
        values = 1 / inverses[order]
        level = values[-1] * (1 - _REPEATED)
        if factor.pattern.count_below(factor.weights, level) == 1 + (values < level).sum():
            return values, vectors[:, order]
    return None

"""A bound for a few whole edges, whichever they are.

Adding k edges changes the Laplacian by a matrix of rank k, so no eigenvalue passes the one that was
k places above it. The relaxation cannot see this, as it spreads its budget over many more edges.
"""

import math

import numpy as np

from cvxgraph.backends.spectral.integer.region import Region
from cvxgraph.backends.spectral.model.functions import Connectivity, Objective, Resistance
from cvxgraph.linalg.eigen import by_lanczos
from cvxgraph.linalg.laplacian import Factor
from cvxgraph.linalg.vectors import ALLOWANCE

_MOST_EDGES = 100  # each costs an eigenvector, and the bound weakens as they grow
_MARGIN = 1e-5  # relative, for the errors of the eigenvalues and of the trace


def ceiling(function: Objective, factor: Factor, region: Region) -> float:
    """Bound the function of the factored graph, where each column of the region adds one edge."""
    count, size = _most_chosen(region), factor.pattern.size
    if not isinstance(function, Connectivity | Resistance) or count > min(_MOST_EDGES, size / 2):
        return math.inf
    is_accurate = ALLOWANCE * factor.condition < _MARGIN / 10
    if not is_accurate or (pairs := by_lanczos(factor, count + 1, _MARGIN)) is None:
        return math.inf
    if isinstance(function, Connectivity):
        return float(pairs[0][-1]) * (1 + _MARGIN)
    lowest = float(np.sum(1 / pairs[0][:-1]))
    return -size * (factor.trace * (1 - _MARGIN) - lowest * (1 + 2 * _MARGIN))


def _most_chosen(region: Region) -> int:
    """Return a limit on the number of columns at 1, from the rows that charge for all of them."""
    rows, most = region.rows, (free := int(region.free.sum()))
    for index in np.flatnonzero(np.bincount(rows.indices) == free):
        if (least := rows.data[rows.indices == index].min()) > 0:
            most = int(np.clip(region.limits[index] / least, 0, most))
    return most

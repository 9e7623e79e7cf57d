"""Telling quickly that a graph's Laplacian has a dense factor.

The ordering that gives the exact fill takes minutes on a large expander, so this looks for the
spectral gap that marks one.
"""

from itertools import islice

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Ints
from cvxgraph.linalg.lanczos import ritz_ends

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
    estimates = ritz_ends(sp.csr_array(scale @ links @ scale), np.sqrt(degrees / degrees.sum()))
    values = np.ones(1)
    for ends in islice(estimates, _STEPS):
        if (values := 1 - ends).min() < _MARGIN:  # there is no gap
            break
    share = (values.min() - _MARGIN) / (values.max() + _MARGIN)
    separator = np.searchsorted(np.sort(degrees)[::-1].cumsum(), share * degrees.sum())
    return min(_CORE_PER_SEPARATOR * int(separator), size)

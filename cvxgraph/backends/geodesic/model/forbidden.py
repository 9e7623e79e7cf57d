"""Weights such as 1e16, which stand for "forbidden", and beside which the others round to nothing.

Suppose that a flow meets the supply on the cheap groups alone. Its optimal potential need span no
more than the sum of their weights. A far larger weight allows any slope of that potential, which so
stays optimal with the costly groups too. Leaving them out therefore changes no value.
"""

from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.domains.stencil import Stencil

GAP = 100.0  # 1 would do for the argument, but smaller weights do no harm


def candidates(stencil: Stencil, least: Floats, most: Floats) -> Iterator[Bools]:
    """Yield the sets of groups that outweigh all the others together, the largest set first.

    ``least`` and ``most`` bound the weights.
    """
    gap = GAP * stencil.anisotropy * stencil.widest**2 * max(stencil.scale) / min(stencil.scale)
    if not least.max(initial=0) / gap > most.min(initial=np.inf, where=most > 0):
        return
    if 0 < least.min() <= least.max() < np.inf:  # a gap then shows in the exponents, without a sort
        exponents = np.frexp(least)[1]
        used = np.flatnonzero(np.bincount(exponents - exponents.min()))
        if np.diff(used).max(initial=0) + 1 < np.log2(gap):
            return
    order = np.argsort(least)
    with np.errstate(over="ignore"):
        below, above = np.cumsum(most[order[:-1]]), least[order[1:]]
    for threshold in above[(below > 0) & (above / gap > below)]:
        yield least >= threshold

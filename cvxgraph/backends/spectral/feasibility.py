"""A first 0/1 choice, or a proof that there is none, where rounding has found neither.

    find x in {0, 1}^n  with  rows @ x <= limits  and  utility(weights(x)) >= required

HiGHS proposes a point that meets the rows. If its graph falls short, rows are added that cut the
point off and that every good choice meets. If the rows come to contradict each other, there is no
good choice.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.spectral.choices import Row, any_flip
from cvxgraph.backends.spectral.exchange import Candidate, Search

_ROUNDS = 300
_MARGIN = 1e-6  # a tangent is loosened by this share of its terms, for its rounding errors


def restore(search: Search, relaxed: Floats) -> bool:
    """Look for a ``search.best``. Return False if it is proven that none exists."""
    cuts: list[Row] = []
    for _ in range(_ROUNDS):
        if search.best is not None or search.choices.is_out_of_time():
            break
        x, bound = search.choices.best(np.where(search.choices.free, relaxed, 0.0), cuts=cuts)
        if x is None:
            return bound > -np.inf
        found = search.evaluate(x)
        if search.best is None:
            if not (new := list(_cuts(search, found))):
                break
            cuts += new
    return True


def _cuts(search: Search, found: Candidate) -> Iterator[Row]:
    """Yield nothing for a connected graph that could not be valued: it may be good enough."""
    pattern, weights = search.oracle.pattern, search.quantity.weights
    count, part = pattern.components(search.quantity.weights_at(found.x))
    if count > 1:
        for label in range(count):
            crossing = (part[pattern.tail] == label) != (part[pattern.head] == label)
            yield _raising(search, found.x, crossing)
    elif found.sample is not None:
        yield _raising(search, found.x, np.ones(pattern.tail.size, dtype=bool))
        slope, offset = found.sample.cut
        gains = weights.adjoint(slope)
        terms = np.r_[slope @ weights.offset, offset, -search.required]
        margin = _MARGIN * (np.abs(gains).sum() + np.abs(terms).sum())
        yield Row(sp.csr_array(-gains[None]), terms.sum() + margin)


def _raising(search: Search, x: Floats, edges: Bools) -> Row:
    """The utility grows with the weights, so one of these edges must weigh more than at x."""
    entries = search.quantity.weights.sparse[edges].tocoo()
    raises = np.zeros(x.size, dtype=bool)
    raises[entries.col[entries.data * (1 - 2 * x[entries.col]) > 0]] = True
    return any_flip(x, raises & search.choices.free)

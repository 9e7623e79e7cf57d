"""A first binary assignment, or a proof that there is none, where rounding has found neither.

    find x in {0, 1}^n  with  rows @ x <= limits  and  phi(weights(x)) >= required

HiGHS proposes a point that meets the rows. If its graph falls short, rows are added that cut the
point off and that every good assignment meets. If the rows come to contradict each other, there is
no good assignment.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.spectral.integer.exchange import Candidate, EdgeSearch
from cvxgraph.backends.spectral.integer.region import Row, no_good_cut
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Oracle

_ROUNDS = 300
_MARGIN = 1e-6  # a tangent is loosened by this fraction of its terms, for its rounding errors


def restore(search: EdgeSearch, relaxed: Floats) -> bool:
    """Look for a ``search.best``. Return False if it is proven that none exists."""
    cuts: list[Row] = []
    for _ in range(_ROUNDS):
        if search.best is not None or search.region.grace.is_over():
            break
        x, bound = search.region.best(np.where(search.region.free, relaxed, 0.0), cuts=cuts)
        if x is None:
            return bound > -np.inf
        found = search.evaluate(x)
        if search.best is None:
            if not (new := list(_cuts(search, found))):
                break
            cuts += new
    return True


def _cuts(search: EdgeSearch, found: Candidate) -> Iterator[Row]:
    """Yield nothing for a connected graph that could not be valued: it may be good enough."""
    term, free = search.term, search.region.free
    if found.sample is None:
        yield from cutset_rows(term, search.oracle, found.x, free)
        return
    yield _raising(term, found.x, np.ones(term.tail.size, dtype=bool), free)
    cut, weights = found.sample.cut, term.weights
    gains = weights.adjoint(cut.slope)
    terms = np.r_[cut.slope @ weights.offset, cut.offset, -search.required]
    margin = _MARGIN * (np.abs(gains).sum() + np.abs(terms).sum())
    yield Row(sp.csr_array(-gains[None]), terms.sum() + margin)


def cutset_rows(term: SpectralTerm, oracle: Oracle, x: Floats, free: Bools) -> Iterator[Row]:
    """If the graph has several parts at x, say for each that some edge must leave it."""
    pattern = oracle.pattern
    count, part = pattern.components(term.weights_at(x))
    for label in range(count if count > 2 else count - 1):
        crossing = (part[pattern.tail] == label) != (part[pattern.head] == label)
        yield _raising(term, x, crossing, free)


def _raising(term: SpectralTerm, x: Floats, edges: Bools, free: Bools) -> Row:
    """The term grows with the weights, so one of these edges must weigh more than at x."""
    entries = term.weights.sparse[edges].tocoo()
    raises = np.zeros(x.size, dtype=bool)
    raises[entries.col[entries.data * (1 - 2 * x[entries.col]) > 0]] = True
    return no_good_cut(x, raises & free)

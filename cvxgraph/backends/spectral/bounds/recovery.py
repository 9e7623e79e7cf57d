"""The multipliers of a point that is nearly optimal, where only the polytope constrains it.

A smooth function's gradient is its own proof. The least eigenvalue is usually multiple at the
optimum, and its dual matrix is then V S V' for some S >= 0 of trace 1, with V the eigenvectors.
With prices p and reduced costs r, which are linear in S and p, the gap is a sum of terms:

    <S, eigenvalues - least>  +  p @ slack  +  sum of |r| * (distance to the bound that r favours)

Reweighted least squares makes them all small. Any S >= 0 gives a cut, so no bound rests on the fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral.model.functions import Connectivity
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles import pricing
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample
from cvxgraph.linalg.eigen import LowPairs
from cvxgraph.linalg.laplacian import Factor
from cvxgraph.runtime import deadline


@dataclass(frozen=True)
class Tuning:
    cluster: float = 0.02  # relative; eigenvalues this near the least may share its dual matrix
    fewest_vectors: int = 7  # further ones make up for a rough point, but slow the fit
    most_vectors: int = 24
    accuracy: float = 0.01  # of tol; the vectors' error enters the bound in full
    inverse_steps: int = 30  # at most, for each width of the block
    rounds: int = 12  # of reweighting; more prove rougher points, and delay the engines
    most_work: float = 1e9  # of a round
    # Times tol, over the rounds so far: a gap that later ones will not close.
    hopeless: float = 50.0


TUNING = Tuning()

_LEAST = 1e-9  # of a distance: from here, the weight of a column at its bound can grow


def multipliers(
    instance: SpectralInstance, oracles: list[Oracle], x: Floats, samples: list[Sample], tol: float
) -> Iterator[tuple[list[Cut], Floats]]:
    """Yield ever better cuts at x, one for each spectral term, and the budgets' prices."""
    (term, *others), oracle = instance.spectral_terms, oracles[0]
    count = instance.rest.polytope.limits.size
    if others or not isinstance(term.function, Connectivity) or oracle.smoothing is None:
        yield [sample.cut for sample in samples], np.zeros(count)
        return
    values, vectors = _lowest(oracle.smoothing.pairs, samples[0].factor, tol)
    unknowns = values.size * (values.size + 1) // 2 + count
    work = max(term.tail.size, x.size, unknowns) * unknowns**2
    if values.size > TUNING.most_vectors or work > TUNING.most_work:
        return
    pattern = oracle.pattern
    for matrix, prices in _fits(instance, x, values, pattern.rises(vectors), tol):
        shares, turn = np.linalg.eigh(matrix)
        factor = pattern.masses.deflated(vectors @ (turn * np.maximum(shares, 0) ** 0.5))
        potentials = pattern.masses.potentials(factor)[pattern.rank]
        at_pairs = pricing.of_factors([(1 / np.square(factor).sum(), potentials)])
        yield [Cut(at_pairs(term.tail, term.head), at_pairs=at_pairs)], prices


def _lowest(pairs: LowPairs, factor: Factor, tol: float) -> tuple[Floats, Floats]:
    """Return the least eigenvalues and their vectors. Those need more beside them to converge."""
    while True:
        pairs.update(factor, TUNING.accuracy * tol, TUNING.inverse_steps, 1 / TUNING.cluster)
        count = int((pairs.values <= (1 + TUNING.cluster) * pairs.values[0]).sum())
        is_crowded = factor.pattern.sparse and 2 * count > pairs.values.size
        if not (is_crowded and pairs.can_widen and count <= TUNING.most_vectors):
            count = max(count, TUNING.fewest_vectors)
            return pairs.values[:count], pairs.vectors[:, :count]
        pairs.widen(pairs.values.size)


def _fits(
    instance: SpectralInstance, x: Floats, values: Floats, rises: Floats, tol: float
) -> Iterator[tuple[Floats, Floats]]:
    """Yield S and the prices. ``rises`` are the eigenvectors' differences along the edges."""
    (term,), polytope, cost = instance.spectral_terms, instance.rest.polytope, instance.rest.cost
    i, j = np.triu_indices(values.size)
    slopes = rises[:, i] * rises[:, j] * np.where(i == j, 1, 2) * term.coefficient
    gains = np.c_[term.weights.adjoint(slopes), -polytope.budgets.T.toarray()]
    cost = np.zeros(x.size) if cost is None else cost
    above = term.coefficient * (values - (1 - tol / 3) * values[0])
    slack = polytope.limits - polytope.budgets @ x
    own = np.r_[above[i] * above[j], slack**2]
    trace = np.r_[i == j, np.zeros(slack.size)]
    reach = np.abs(x).sum()
    down, up = (np.clip(d, 0, reach) for d in (x - polytope.lower, polytope.implied_upper - x))
    distance = np.minimum(down, up)
    for _ in range(TUNING.rounds):
        deadline.check()
        weighted = distance[:, None] * gains
        gram = weighted.T @ weighted + np.diag(own)
        scale = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0) ** -0.5
        gram = scale * gram * scale[:, None] + 1e-12 * np.eye(scale.size)
        targets = np.c_[weighted.T @ (distance * cost), trace]
        free, response = scale * np.linalg.solve(gram, scale[:, None] * targets).T
        unknowns = free + response * (1 - trace @ free) / (trace @ response)
        matrix, prices = np.empty((values.size,) * 2), unknowns[i.size :]
        matrix[i, j] = matrix[j, i] = unknowns[: i.size]
        yield matrix, np.where(polytope.equal, prices, np.maximum(prices, 0))
        wanted = np.where(gains @ unknowns > cost, up, down)
        distance = np.sqrt((distance + _LEAST * wanted) * wanted)  # a full move would cycle

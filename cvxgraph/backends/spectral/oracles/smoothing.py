"""Two smooth approximations of the least nonzero eigenvalue of L.

    power mean:  (sum of eigenvalue^-sharpness)^(-1 / sharpness)
    proximal:    min over Y >= 0 of trace 1 of  <Y, L> + |Y - centre|^2 / (2 penalty)

The gradient of each is a dual matrix Y. The power mean is quicker at first. Moving the centre to
the best Y, again and again, then removes the error without making the function sharper.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg.eigen import LowPairs
from cvxgraph.linalg.laplacian import Factor, Pattern
from cvxgraph.runtime.jit import summing

_NEGLIGIBLE = 1e-7  # of a dual matrix's largest eigenvalue


@dataclass(frozen=True)
class Tuning:
    # The proximal smoothing considers this many eigenvectors, and any more whose distance above the
    # lowest, times the penalty, is within reach. More are more exact, for a dearer step.
    fewest_vectors: int = 40
    reach: float = 100.0
    # Directions of high curvature save steps, but each step then solves a dense system. Their
    # number keeps edges times directions squared near the work, and a larger graph gets none.
    fewest_directions: int = 100
    most_directions: int = 600
    newton_work: float = 1.5e8
    most_edges: int = 50_000
    crowded: float = 0.7  # the share of a block of eigenvectors in use from which it grows
    inverse_steps: int = 4  # for each sample; more give better eigenvectors, at a solve each
    # A sharper power mean, or a higher penalty, has less smoothing error but needs shorter steps.
    sharpen_by: float = 3.0
    least_sharpness: float = 12
    most_sharpness: float = 400
    first_penalty: float = 5.0  # over the eigenvalue
    least_penalty: float = 3.0
    most_penalty: float = 1e4


TUNING = Tuning()


def most_directions(edges: int) -> int:
    """Return how many directions of high curvature a step can afford."""
    affordable = int(min((TUNING.newton_work / edges) ** 0.5, TUNING.most_directions))
    return max(TUNING.fewest_directions, affordable)


class DualMatrix(NamedTuple):
    """The gradient by L is the sum of ``shares`` times the ``vectors``' outer products.

    A share falls at its ``rate`` as its vector's level rises.
    """

    value: float
    vectors: Floats
    levels: Floats
    shares: Floats
    rates: Floats

    @property
    def factor(self) -> Floats:
        used = int((self.shares > _NEGLIGIBLE * self.shares[0]).sum())
        return np.ascontiguousarray(self.vectors[:, :used] * self.shares[:used] ** 0.5)

    def slope(self, pattern: Pattern) -> Floats:
        return squared_differences(
            pattern.tail, pattern.head, pattern.masses.potentials(self.factor)
        )

    def stiff_directions(self, pattern: Pattern) -> Floats:
        """Return U, edges by directions, such that U U' is the steepest part of the Hessian."""
        used = int((self.shares > 1e-3 * self.shares[0]).sum())
        rises = pattern.rises(self.vectors)
        i, j = np.triu_indices(used, 1, self.levels.size)
        apart = self.levels[j] - self.levels[i]
        distinct = apart > 1e-9 * np.abs(self.levels[j])
        turning = np.where(
            distinct,
            (self.shares[i] - self.shares[j]) / np.where(distinct, apart, 1),
            self.rates[i],
        )
        top = np.argsort(-turning)[: most_directions(len(rises))]
        mixed = rises[:, i[top]] * rises[:, j[top]] * np.sqrt(2 * np.maximum(turning[top], 0))
        own, rates = rises[:, :used] ** 2, self.rates[:used]
        return np.c_[mixed, (own - (own @ rates / rates.sum())[:, None]) * np.sqrt(rates)]


class Smoothing:
    """The state of the smoothing of one graph, with the eigenpairs that it follows."""

    def __init__(self, pattern: Pattern) -> None:
        self.pairs, self._pattern = LowPairs(pattern.masses), pattern
        self.sharpness, self.accuracy, self._penalty = 4.0, 0.03, 0.0
        self.centre: Floats | None = None
        self._is_crowded = False

    @property
    def is_second_order(self) -> bool:
        """On a large graph, the stiff directions pay only once plain steps have grown slow."""
        is_slow = self.centre is not None and self._pattern.tail.size <= TUNING.most_edges
        return is_slow or not self._pattern.sparse

    @property
    def sees_all(self) -> bool:
        """The graph is so small that the proximal smoothing considers every eigenvector."""
        return self._pattern.size <= TUNING.fewest_vectors

    def dual_matrix(self, factor: Factor) -> DualMatrix:
        pairs = self.pairs
        if self._is_crowded and pairs.can_widen:
            pairs.widen(pairs.values.size // 2)
        pairs.update(factor, self.accuracy, TUNING.inverse_steps, self.sharpness)
        if self.centre is None:
            dual_matrix = power_mean(pairs.values, pairs.vectors, self.sharpness)
        else:
            dual_matrix = proximal(pairs.values, pairs.vectors, self.centre, self._penalty)
        used = (dual_matrix.shares > 0.02 * dual_matrix.shares[0]).sum()
        is_full = self.sharpness > 8 and used > TUNING.crowded * pairs.values.size
        self._is_crowded = bool(factor.pattern.sparse and is_full)
        return dual_matrix

    def sharpen(self, error: float) -> bool:
        """Sharpen the power mean if its ``error`` is half of the gap. Tell whether it was."""
        if is_due := self.centre is None and error >= 0.5:
            self.sharpness *= TUNING.sharpen_by
        return is_due

    def recentre(self, dual_matrix: DualMatrix, value: float, error: float, may_wait: bool) -> bool:
        """Take a proximal step on the dual, unless the power mean may serve a while longer."""
        if self.centre is not None:
            least, most = TUNING.least_penalty / value, TUNING.most_penalty / value
            self._penalty = min(max(adapted(self._penalty, error), least), most)
        elif may_wait and self.sharpness <= TUNING.most_sharpness:
            return False
        else:
            self._penalty = TUNING.first_penalty / value
        self.sharpness = min(max(self.sharpness, TUNING.least_sharpness), TUNING.most_sharpness)
        self.centre = dual_matrix.factor / dual_matrix.shares.sum() ** 0.5
        return True


def adapted(penalty: float, error: float) -> float:
    """Return the next proximal penalty, given the smoothing's share of the gap."""
    return penalty * (1.5 if error > 0.6 else 1 / 1.5 if error < 0.15 else 1)


def power_mean(values: Floats, vectors: Floats, sharpness: float) -> DualMatrix:
    value = float(values[0] * ((values[0] / values) ** sharpness).sum() ** (-1 / sharpness))
    shares = (value / values) ** (sharpness + 1)
    return DualMatrix(value, vectors, values, shares, (sharpness + 1) * shares / values)


def proximal(values: Floats, vectors: Floats, centre: Floats, penalty: float) -> DualMatrix:
    count = max(TUNING.fewest_vectors, int((penalty * (values - values[0]) < TUNING.reach).sum()))
    values, vectors = values[:count], vectors[:, :count]
    seen = vectors.T @ centre
    levels, turn = np.linalg.eigh(penalty * np.diag(values - values[0]) - seen @ seen.T)
    heights = (1 + np.cumsum(levels)) / np.arange(1, levels.size + 1)
    shares = np.maximum(heights[(heights > levels).sum() - 1] - levels, 0)
    distance = (shares @ shares + np.square(centre.T @ centre).sum()) / 2
    value = float(values[0] + (shares @ levels + distance) / penalty)
    return DualMatrix(
        value, vectors @ turn, values[0] + levels / penalty, shares, penalty * (shares > 0)
    )


def squared_differences(tail: Ints, head: Ints, vectors: Floats) -> Floats:
    """Return ``|V' a|^2`` for each edge a."""
    _squared_differences(tail, head, np.ascontiguousarray(vectors), out := np.empty(tail.size))
    return out


@summing
def _squared_differences(tail: Ints, head: Ints, vectors: Floats, out: Floats) -> None:
    for edge in range(out.size):
        one, other, total = np.uint64(tail[edge]), np.uint64(head[edge]), 0.0
        for k in range(vectors.shape[1]):
            total += (vectors[one, k] - vectors[other, k]) ** 2
        out[edge] = total

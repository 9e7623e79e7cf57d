"""Two smooth stand-ins for the least eigenvalue. Each is a mixture of eigenvectors."""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints

FEWEST = 40  # eigenvectors; up to this many, a proximal mixture considers all
_OUT_OF_REACH = 100.0  # penalty times the distance above the lowest eigenvalue
_NEGLIGIBLE = 1e-7
_FEWEST_PAIRS, _MOST_PAIRS = 100, 600
_WORK = 1.5e8  # for a Newton system: edges times pairs squared


class Mixture(NamedTuple):
    """The stand-in's gradient by L is the sum of ``shares`` times the ``vectors``' outer products.

    A share falls at its ``rate`` as its vector's level rises.
    """

    value: float
    vectors: Floats
    levels: Floats
    shares: Floats
    rates: Floats

    @property
    def root(self) -> Floats:
        used = int((self.shares > _NEGLIGIBLE * self.shares[0]).sum())
        return np.ascontiguousarray(self.vectors[:, :used] * self.shares[:used] ** 0.5)

    def stiff_directions(self, tail: Ints, head: Ints) -> Floats:
        """Return U, edges by directions, such that U U' is the steepest part of the Hessian."""
        used = int((self.shares > 1e-3 * self.shares[0]).sum())
        most = max(_FEWEST_PAIRS, int(min((_WORK / tail.size) ** 0.5, _MOST_PAIRS)))
        rises = self.vectors[head] - self.vectors[tail]
        i, j = np.triu_indices(used, 1, self.levels.size)
        apart = self.levels[j] - self.levels[i]
        distinct = apart > 1e-9 * np.abs(self.levels[j])
        turning = np.where(
            distinct,
            (self.shares[i] - self.shares[j]) / np.where(distinct, apart, 1),
            self.rates[i],
        )
        top = np.argsort(-turning)[:most]
        mixed = rises[:, i[top]] * rises[:, j[top]] * np.sqrt(2 * np.maximum(turning[top], 0))
        own, rates = rises[:, :used] ** 2, self.rates[:used]
        return np.c_[mixed, (own - (own @ rates / rates.sum())[:, None]) * np.sqrt(rates)]


def power_mean(values: Floats, vectors: Floats, sharpness: float) -> Mixture:
    """The value is (sum of values^-sharpness)^(-1 / sharpness)."""
    value = float(values[0] * ((values[0] / values) ** sharpness).sum() ** (-1 / sharpness))
    shares = (value / values) ** (sharpness + 1)
    return Mixture(value, vectors, values, shares, (sharpness + 1) * shares / values)


def proximal(values: Floats, vectors: Floats, centre: Floats, penalty: float) -> Mixture:
    """The value is the least <Y, L> + |Y - centre centre'|^2 / 2 penalty over mixtures Y.

    Moving the centre to the best Y, again and again, removes the smoothing's error without making
    it any sharper.
    """
    count = max(FEWEST, int((penalty * (values - values[0]) < _OUT_OF_REACH).sum()))
    values, vectors = values[:count], vectors[:, :count]
    seen = vectors.T @ centre
    levels, turn = np.linalg.eigh(penalty * np.diag(values - values[0]) - seen @ seen.T)
    heights = (1 + np.cumsum(levels)) / np.arange(1, levels.size + 1)
    shares = np.maximum(heights[(heights > levels).sum() - 1] - levels, 0)
    distance = (shares @ shares + np.square(centre.T @ centre).sum()) / 2
    value = float(values[0] + (shares @ levels + distance) / penalty)
    return Mixture(
        value, vectors @ turn, values[0] + levels / penalty, shares, penalty * (shares > 0)
    )

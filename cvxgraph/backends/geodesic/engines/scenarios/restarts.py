"""Late in a solve, ADMM runs in epochs of growing length, each under fixed penalties.

Where the problem is nearly a linear program, as under zero weights or on a tiny grid, the iterates
circle the solution, and penalties that are fitted to any one of them never settle. Halpern's
iteration pulls step k of an epoch towards the epoch's start,

    z  <-  z_0 / (k + 1)  +  k / (k + 1) * step(z),

which cancels the rotation, and shrinks the residual like 1 / k (Lieder, Optim. Lett. 15, 2021).
Between epochs, each penalty moves towards the primal weight of PDLP (Applegate and others, 2021).
"""

from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Floats


@dataclass(frozen=True)
class Tuning:
    growth: float = 0.15  # an epoch's share of the steps before it; more saves refits, but rho lags
    shortest: int = 15  # steps of an epoch, whose refit costs about eight
    damping: float = 0.5  # the exponent of an update; more adapts sooner, but swings
    rest: float = 3e-2  # of the mean energy; below it, a change counts as noise
    largest_move: float = 10.0  # of a penalty in one update


EPOCHS = Tuning()


class Anchor:
    """Holds the ``values`` of some arrays at the start of an epoch."""

    def __init__(self, variables: list[Floats]) -> None:
        self.values = [each.copy() for each in variables]

    def pull(self, variables: list[Floats], share: float) -> None:
        for now, start in zip(variables, self.values, strict=True):
            now -= start
            now *= 1 - share
            now += start


def stretches(*changes: tuple[Floats, Floats, Floats]) -> list[Floats]:
    """Return the factors on the inverse penalties that would balance an epoch's energies.

    Each of the ``changes`` holds the squared changes of some copies and of their multipliers, and
    their inverse penalties. The first sets the level of the noise.
    """
    energies = [(primal / inverse, dual * inverse) for primal, dual, inverse in changes]
    rests = [EPOCHS.rest * float(each.mean(dtype=float)) for each in energies[0]]
    if not min(rests) > np.finfo(energies[0][0].dtype).tiny:
        return [np.ones_like(primal) for primal, _ in energies]
    ratios = ((primal + rests[0]) / (dual + rests[1]) for primal, dual in energies)
    limits = 1 / EPOCHS.largest_move, EPOCHS.largest_move
    return [np.clip(ratio ** (EPOCHS.damping / 2), *limits) for ratio in ratios]

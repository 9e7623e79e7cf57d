"""Projection onto a polytope in a metric that is diagonal plus low rank."""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.projections.polytope import Polytope

_NEWTON_STEPS, _HALVINGS = 25, 20
_ACCURACY = 0.02  # of the gain that the step promises


def joined(stiff: Floats, more: Floats, inverse_penalty: Floats, most: int) -> Floats:
    """Return at most ``most`` directions in place of both sets, whose cost would grow as its cube.

    With no more rows than that, their outer products keep their sum. Otherwise the stiffest stay.
    """
    both = np.hstack([stiff, more])
    if len(both) <= most:
        return np.asarray(np.linalg.qr(both.T, mode="r")).T
    return both[:, np.argsort(-(inverse_penalty @ both**2))[:most]]


def newton_step(
    polytope: Polytope,
    x: Floats,
    gradient: Floats,
    inverse_penalty: Floats,
    stiff: Floats,
    prices: Floats,
) -> Floats | None:
    """Return the x + d in the polytope that about maximises

        gradient @ d - sum(d**2 / inverse_penalty) / 2 - |stiff.T @ d|^2 / 2.

    Given the force z = stiff.T @ d, this is a plain projection, so Newton's method runs on z.
    Updates ``prices``. Returns None as soon as a projection fails.
    """

    def project(force: Floats) -> tuple[Floats, float] | None:
        net, target = gradient - stiff @ force, np.empty(x.size)
        if not polytope.project(
            x + inverse_penalty * net, inverse_penalty, prices, target, ROUNDING
        ):
            return None
        step = target - x
        return target, dot(net - step / inverse_penalty / 2, step) + dot(force, force) / 2

    force = np.zeros(stiff.shape[1])
    if (found := project(force)) is None:
        return None
    for _ in range(_NEWTON_STEPS if force.size else 0):
        target, bound = found
        miss = (target - x) @ stiff - force
        if dot(miss, miss) / 2 <= _ACCURACY * bound:
            break
        free = np.flatnonzero((target > polytope.lower) & (target < polytope.upper))
        scale = np.sqrt(inverse_penalty[free])[:, None]
        moving = scale * stiff[free]
        if (binding := np.flatnonzero(polytope.equal | (prices > 0))).size:
            held = scale * polytope.budgets[binding].toarray().T[free]
            moving -= held @ np.linalg.lstsq(held.T @ held, held.T @ moving)[0]
        change = np.linalg.solve(np.eye(force.size) + moving.T @ moving, miss)
        for _ in range(_HALVINGS):
            if (trial := project(force + change)) is None:
                return None
            if trial[1] < bound:
                force, found = force + change, trial
                break
            change /= 3
        else:
            break
    return found[0]

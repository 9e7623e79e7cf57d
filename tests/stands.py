"""Forests of irregular stands, and the plain heuristic that a user would write for them."""

import numpy as np


def forest(side, count, seed):
    """Return each cell's stand, the pairs of stands that touch, and rough weights."""
    rng = np.random.default_rng(seed)
    cells = np.indices((side, side)).reshape(2, -1).T
    centres = cells[rng.choice(len(cells), count, replace=False)]
    stand = np.square(cells[:, None] - centres).sum(axis=2).argmin(axis=1).reshape(side, side)
    ends = [np.c_[s[:-1].ravel(), s[1:].ravel()] for s in (stand, stand.T)]
    pairs = np.unique(np.sort(np.vstack(ends)), axis=0)
    return stand, pairs[pairs[:, 0] < pairs[:, 1]], rng.uniform(1, 2, (side, side))


def greedy_and_swaps(value, fits, count, prices=1.0):
    """Add the best stand while one fits. Then take the best swap while one gains."""
    x, unit = np.zeros(count), np.eye(count + 1, count)
    while options := [j for j in np.flatnonzero(x == 0) if fits(x + unit[j])]:
        gains = np.array([value(x + unit[j]) for j in options]) - value(x)
        x = x + unit[options[np.argmax(gains / np.broadcast_to(prices, count)[options])]]
    while True:
        ins, outs = (np.r_[np.flatnonzero(x == k), count] for k in (0, 1))
        best = max(filter(fits, (x - unit[i] + unit[j] for i in outs for j in ins)), key=value)
        if value(best) <= value(x) * (1 + 1e-9):
            return value(x)
        x = best

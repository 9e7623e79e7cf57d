"""The best assignment in a box that holds few, by valuing them all in one batch.

On a small graph a spectrum takes microseconds, and a node of the search milliseconds.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral.integer.selection import Selection
from cvxgraph.backends.spectral.model.functions import SpectralFunction

_ENTRIES = 2e6  # of all the Laplacians in a batch
_MOST_NODES, _MOST_ASSIGNMENTS = 100, 8192
_ROUNDING = 1e-15  # of the largest eigenvalue, for each node
_RANGE = 1e4  # of weights over masses; within it, a spectrum shows which graphs are connected


def suits(selection: Selection) -> bool:
    term = selection.term
    if not isinstance(term.function, SpectralFunction) or term.size > _MOST_NODES:
        return False
    weights = np.r_[term.weights.sparse.data, term.weights.offset]
    weights, masses = weights[weights != 0], term.nodes.finite[term.nodes.finite > 0]
    return weights.size > 0 and weights.min() * masses.min() > weights.max() * masses.max() / _RANGE


def best(selection: Selection, lower: Floats, upper: Floats) -> tuple[Floats, float] | None:
    """Return the assignment, and by how much another may beat it through the spectra's rounding.

    Returns None if the assignments are too many, or if none of them is feasible.
    """
    term, region, cost, required = selection
    function, size = term.function, term.size
    assert isinstance(function, SpectralFunction)
    every = _all(selection, *(np.where(region.free, end, 0.0) for end in (lower, upper)))
    if every is None:
        return None
    edges = term.nodes.edges(term.tail, term.head)
    outer = (edges[:, :, None] * edges[:, None, :]).reshape(len(edges), -1)
    weights = every @ term.weights.sparse.T + term.weights.offset
    values = np.linalg.eigvalsh((weights @ outer).reshape(-1, size - 1, size - 1))
    is_connected = values[:, 0] > 1e-12 * values[:, -1]
    objectives = np.full(len(every), function.disconnected)
    objectives[is_connected] = function.of_eigenvalues(values[is_connected])
    doubt = 1e-9 * (abs(required) + abs(function.elasticity(required, size)))
    is_feasible = (objectives > -np.inf) & (objectives >= required - doubt)
    if not is_feasible.any():
        return None
    errors = np.zeros(len(every))
    condition = values[is_connected, -1] / values[is_connected, 0]
    scales = [abs(function.elasticity(each, size)) for each in objectives[is_connected].tolist()]
    errors[is_connected] = _ROUNDING * size * condition * np.array(scales)
    every, amount = every[is_feasible], term.coefficient or float(not cost.any())
    scores, errors = amount * objectives[is_feasible] - every @ cost, errors[is_feasible]
    top, errors = int(np.argmax(scores)), term.coefficient * errors
    rivals = np.delete(scores + errors, top).max(initial=-np.inf)
    return every[top], max(float(rivals - scores[top] + errors[top]), 0.0)


def _all(selection: Selection, lower: Floats, upper: Floats) -> Floats | None:
    """Return a row for each assignment that meets the linear rows, unless they are too many."""
    term, region = selection.term, selection.region
    most = min(_MOST_ASSIGNMENTS, _ENTRIES / max(term.size**2, lower.size, region.limits.size))
    columns = np.flatnonzero(lower < upper)
    if term.tail.size * term.size**2 > _ENTRIES or columns.size > most:
        return None
    loads = region.rows[:, columns].toarray().T
    # The room is what each row has left if every undecided column does as it would like.
    room = (region.limits - region.rows @ lower - np.minimum(loads, 0).sum(axis=0))[None]
    chosen = np.zeros((1, columns.size), dtype=bool)
    for index, load in enumerate(loads):
        room = np.r_[room + np.minimum(load, 0), room - np.maximum(load, 0)]
        chosen = np.r_[chosen, chosen | (np.arange(columns.size) == index)]
        if (fits := (room >= 0).all(axis=1)).sum() > most:
            return None
        room, chosen = room[fits], chosen[fits]
    every = np.tile(lower, (len(chosen), 1))
    every[:, columns] = chosen
    return every if len(every) else None

"""Tabu search for tiny graphs, on which every single exchange can be valued exactly."""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral.bounds import weights_at
from cvxgraph.backends.spectral.exchange import Candidate, Search
from cvxgraph.backends.spectral.instance import Kind

_WORK = 6e7  # in all, counting a move as the square of the graph's size
_FEWEST_STEPS, _MOST_STEPS = 12, 200
_TENURE = 2, 7


def steps_allowed(search: Search, x: Floats) -> int:
    """Return 0 if the graph is too large for this search."""
    free, chosen = search.choices.free.sum(), x[search.choices.free].sum()
    steps = _WORK / ((chosen + 1) * (free - chosen + 1) * (search.network.size + 3) ** 2)
    return int(min(steps, _MOST_STEPS)) if steps >= _FEWEST_STEPS else 0


def explore(search: Search, start: Candidate, steps: int) -> None:
    """Always take the best move, even downhill, but do not undo a recent one."""
    network, choices, x = search.network, search.choices, start.x
    nodes = np.eye(network.size)
    incidence = nodes[network.head] - nodes[network.tail]
    # The last entry of each of these stands for moving no column.
    effects = np.einsum(
        "ej,ea,eb->jab",
        np.c_[network.weights.sparse.toarray(), np.zeros(len(incidence))],
        incidence,
        incidence,
        optimize=True,
    )
    loads = np.c_[choices.rows.toarray(), np.zeros(choices.limits.size)].T
    cost, frozen_until = np.r_[search.cost, 0], np.zeros(x.size + 1)

    for step in range(steps):
        out, into = (np.r_[np.flatnonzero(choices.free & (x == side)), x.size] for side in (1, 0))
        out, into = (side.ravel()[:-1] for side in np.meshgrid(out, into))
        allowed = (choices.rows @ x + loads[into] - loads[out] <= choices.limits).all(axis=1)
        out, into = out[allowed], into[allowed]
        if search.must_stop() or not out.size:
            return
        here = incidence.T @ (weights_at(network, x)[:, None] * incidence)
        merits = _merits(network.kind, np.linalg.eigvalsh(here + effects[into] - effects[out]))
        spent = search.cost @ x + cost[into] - cost[out]
        if network.toll:
            values = network.toll * merits - spent
            record = values > (
                -np.inf
                if search.best is None
                else search.best.value + 1e-12 * abs(search.best.value)
            )
        else:  # the cheapest move that keeps the merit, and among equals, the best
            tiny = (
                1e-6
                * (np.abs(cost).max() or 1)
                / (np.abs(merits[np.isfinite(merits)]).max(initial=0) or 1)
            )
            values = np.where(
                merits >= search.required - 1e-12 * abs(search.required),
                tiny * merits - spent,
                -np.inf,
            )
            record = np.zeros(values.size, dtype=bool)
        values[(np.maximum(frozen_until[out], frozen_until[into]) > step) & ~record] = -np.inf
        if values[move := np.argmax(values)] > -np.inf:
            x = np.r_[x, 0]
            x[out[move]], x[into[move]] = 0, 1
            x = search.evaluate(x[:-1]).x
            frozen_until[[out[move], into[move]]] = step + search.rng.integers(*_TENURE, 2) + (4, 0)
            frozen_until[-1] = 0


def _merits(kind: Kind, eigenvalues: Floats) -> Floats:
    connected = eigenvalues[:, 1] > 1e-13 * eigenvalues[:, -1]
    values, size = np.where(connected[:, None], eigenvalues[:, 1:], 1.0), eigenvalues.shape[1]
    if kind is Kind.CONNECTIVITY:
        return np.where(connected, values[:, 0], -np.inf)
    merits = (
        np.log(values).sum(axis=1) - np.log(size)
        if kind is Kind.TREES
        else -size * (1 / values).sum(axis=1)
    )
    return np.where(connected, merits, -np.inf)

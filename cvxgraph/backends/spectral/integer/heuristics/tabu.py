"""Tabu search for tiny graphs, on which every single exchange can be valued exactly."""

from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.integer.exchange import Candidate, EdgeSearch
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import SpectralFunction


def explore(search: EdgeSearch, relaxed: Floats) -> None:
    """Start at the incumbent, and then restart far apart. Do nothing on a larger graph."""
    term, start = search.term, search.best
    if start is None or not isinstance(term.function, SpectralFunction):
        return
    free, chosen = search.region.free.sum(), start.x[search.region.free].sum()
    if (
        TUNING.fewest_tabu_steps * (chosen + 1) * (free - chosen + 1) * (term.size + 3) ** 2
        > TUNING.tabu_work
    ):
        return
    tabu = _Tabu(search, min(TUNING.most_tabu_steps, 20 * free))
    ends = [tabu.run(start, 3 * TUNING.tabu_patience)]
    for bias in _biases(search, relaxed):
        if (
            tabu.is_spent
            or np.isclose(ends, max(ends), rtol=1e-9, atol=0).sum() >= TUNING.agreement
        ):
            break
        if (other := search.rounded(relaxed, sample=True, bias=bias)) is not None:
            ends.append(tabu.run(other, TUNING.tabu_patience))
        tabu.steps_left -= 1


def _biases(search: EdgeSearch, relaxed: Floats) -> Iterator[Floats]:
    """Good sparse designs have a hub, so favour each node's edges in turn; then any edges."""
    term = search.term
    nodes = np.eye(term.size)
    degrees = (nodes[term.head] + nodes[term.tail]).T @ term.weights.sparse
    for node in np.argsort(-degrees @ relaxed, kind="stable")[: max(8, term.size // 2)]:
        yield 1.0 * (degrees[node] > 0)
    while True:
        yield 2 * search.rng.standard_normal(relaxed.size)


class _Tabu:
    """The last entry of each array stands for moving no column."""

    def __init__(self, search: EdgeSearch, steps: int) -> None:
        self.steps_left, self._work_left = steps, TUNING.tabu_work
        self._search, term, region = search, search.term, search.region
        nodes = np.eye(term.size)
        self._incidence = incidence = (nodes[term.head] - nodes[term.tail])[:, 1:]
        weights = np.c_[term.weights.sparse.toarray(), np.zeros(len(incidence))]
        self._effects = np.einsum("ej,ea,eb->jab", weights, incidence, incidence, optimize=True)
        self._loads = np.c_[region.rows.toarray(), np.zeros(region.limits.size)].T
        self._cost, basis = np.r_[search.cost, 0], term.nodes.lifted(np.eye(term.size - 1))
        self._basis = basis[1:] - basis[0]

    @property
    def is_spent(self) -> bool:
        return self.steps_left <= 0 or self._work_left <= 0 or self._search.must_stop()

    def run(self, start: Candidate, patience: int) -> float:
        """Take the best move, even downhill, but undo no recent one. Return the best value."""
        search, x, cost = self._search, start.x, self._cost
        frozen_until, best, last_record = np.zeros(cost.size), -np.inf, 0
        penalty = (np.abs(search.cost) @ x or 1.0) / (abs(search.required) or 1.0)
        for step in range(1, self.steps_left + 1):
            out, into = self._moves(x)
            if self.is_spent or not out.size or step > last_record + patience:
                break
            self.steps_left -= 1
            objectives = self._objectives(x, out, into)
            spent = search.cost @ x + cost[into] - cost[out]
            meets = objectives >= search.required - 1e-12 * abs(search.required)
            if search.term.coefficient:
                values = search.term.coefficient * objectives - spent
            else:  # a move may fall short of the required value, at a penalty that adapts
                shortfall = np.minimum(objectives - search.required, 0)
                values = penalty * (1e-6 * objectives + shortfall) - spent
            record = meets & (values - 1e-9 * np.abs(np.nan_to_num(values)) > best)
            values[(np.maximum(frozen_until[out], frozen_until[into]) > step) & ~record] = -np.inf
            if values[move := np.argmax(values)] == -np.inf:
                continue
            x, moved = np.r_[x, 0], [out[move], into[move]]
            x[moved] = 0, 1
            x = x[:-1]
            frozen_until[moved] = step + search.rng.integers(*TUNING.tenure, 2) + (4, 0)
            frozen_until[-1] = 0
            penalty *= 0.7 if meets[move] else 1.5
            if record[move]:
                best, last_record = values[move], step
                search.evaluate(x)
        return best

    def _moves(self, x: Floats) -> tuple[Ints, Ints]:
        region = self._search.region
        sides = (np.r_[np.flatnonzero(region.free & (x == side)), x.size] for side in (1, 0))
        out, into = (side.ravel()[:-1] for side in np.meshgrid(*sides))
        loads = region.rows @ x + self._loads[into] - self._loads[out]
        allowed = (loads <= region.limits).all(axis=1)
        return out[allowed], into[allowed]

    def _objectives(self, x: Floats, out: Ints, into: Ints) -> Floats:
        term, incidence = self._search.term, self._incidence
        here = incidence.T @ (term.weights_at(x)[:, None] * incidence)
        grounded = here + self._effects[into] - self._effects[out]
        sign, log_trees = np.linalg.slogdet(grounded)
        # A move that disconnects the graph keeps only rounding errors of its trees.
        connected = (sign > 0) & (log_trees > log_trees.max() - 25)
        work = (term.size + 3) ** 2
        self._work_left -= out.size * work

        def eigenvalues() -> Floats:
            self._work_left -= 5 * connected.sum() * work
            reduced = self._basis.T @ grounded[connected] @ self._basis
            return np.maximum(np.linalg.eigvalsh(reduced), 1e-100)

        values = np.full(out.size, -np.inf)
        assert isinstance(term.function, SpectralFunction)
        values[connected] = term.function.of_many(log_trees[connected], eigenvalues)
        return values

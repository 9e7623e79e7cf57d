"""The instance restated as rows that the integer steps y must meet to be worth at least a level T.

    gains @ y + rates @ distances(y)  >=  needs + T * levels,      0 <= y <= span.

A step adds weight, and ``rates`` and ``levels`` are nonnegative. The most delay for a budget and
the least cost for a delay then look alike: they differ only in which row holds T. An epigraph
variable, as of the least of several distances, is projected out by Fourier and Motzkin's method.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.geodesic.integer.assignments import GeodesicMIP, as_linear
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock
from cvxgraph.backends.mip.propagation import SLACK
from cvxgraph.backends.terms.norms import Largest
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING

_MOST_PROJECTED, _MOST_PAIRS = 8, 400


class Route(NamedTuple):
    """A distance under some y, and its derivative by each weight."""

    length: float
    slope: Floats
    weights: Floats
    time: Floats


def has_routes(instance: GeodesicInstance) -> bool:
    """Tell whether every block is a plain distance between two places."""
    blocks = instance.blocks
    return bool(blocks) and all(f.target is not None and f.gauge.is_norm for f in blocks)


@dataclass
class LevelForm:
    """The weights of ``blocks`` are maps of y. The rows in ``routed`` are those with a distance.

    Unless it ``is_exact``, this is only a guide: continuous columns are held at their values,
    other terms are left out, or a sweep merely estimates a distance.
    """

    gains: Sparse
    rates: Floats
    needs: Floats
    levels: Floats
    routed: Ints
    span: Floats
    blocks: list[PotentialBlock]
    is_exact: bool
    _rest: Floats
    _columns: Ints
    _way: Floats

    @classmethod
    def of(cls, mip: GeodesicMIP, x: Floats) -> "LevelForm | None":
        """Return None unless every block is a plain distance. Columns are held as in x."""
        instance, box, blocks = mip.instance, mip.box, mip.instance.blocks
        if not has_routes(instance):
            return None
        columns = np.flatnonzero(mip.integer & (box.lower < box.upper))
        way, rest = mip.way[columns], np.where(mip.integer, box.lower, x)
        rest[columns] = np.where(way > 0, box.lower[columns], box.upper[columns])
        loose = np.flatnonzero(mip.continuous & ~instance.columns_of_blocks())
        loose = loose if loose.size <= _MOST_PROJECTED else loose[:0]
        table, is_complete = _table(mip, rest, columns, loose)
        if table is None or not columns.size:
            return None
        gains = sp.csr_array(table[:, : columns.size] @ sp.diags_array(way))
        tail = table[:, columns.size : columns.size + len(blocks) + 2].toarray()
        rates, levels, needs = tail[:, :-2], -tail[:, -2], -tail[:, -1]
        if (rates < 0).any() or not levels.any():
            return None
        steps = [
            AffineMap(sp.csr_array(w.sparse[:, columns] @ sp.diags_array(way)), w(rest))
            for w in (block.weights for block in blocks)
        ]
        blocks = [replace(f, weights=own) for f, own in zip(blocks, steps, strict=True)]
        is_exact = is_complete and mip.are_swept and loose.size == mip.continuous.sum()
        span, routed = (box.upper - box.lower)[columns], np.flatnonzero(rates.any(axis=1))
        return cls(gains, rates, needs, levels, routed, span, blocks, is_exact, rest, columns, way)

    def steps(self, x: Floats) -> Floats:
        return self._way * (x - self._rest)[self._columns]

    def design(self, y: Floats) -> Floats:
        x = self._rest.copy()
        x[self._columns] += self._way * y
        return x

    def routes(self, y: Floats) -> list[Route]:
        routes = []
        for block in self.blocks:
            assert block.target is not None
            weights, seeds = block.weights_at(y), np.array([block.ground])
            front = block.gauge.sweep(block.stencil, weights, seeds, np.zeros(1))
            slope = block.gauge.flow_norms(block.stencil, front.unit_flow(block.target))
            routes.append(Route(front.time[block.target], slope, weights, front.time))
        return routes

    def surplus(self, y: Floats, routes: list[Route]) -> Floats:
        """Return what each row has to spare, at the level 0."""
        return self.gains @ y + self.rates @ [route.length for route in routes] - self.needs

    def value(self, y: Floats, surplus: Floats) -> float:
        """Return the highest level that y reaches, or -inf if it breaks a constraint."""
        has_level = self.levels > 0
        if (surplus < -SLACK * (np.abs(self.needs) + self._sizes @ y))[~has_level].any():
            return -np.inf
        return float((surplus[has_level] / self.levels[has_level]).min())

    def size_of_value(self, y: Floats) -> float:
        """Return the size of the terms that sum to y's level, against which rounding is judged."""
        routes, has_level = self.routes(y), np.flatnonzero(self.levels > 0)
        row = has_level[np.argmin(self.surplus(y, routes)[has_level] / self.levels[has_level])]
        sizes = self._sizes @ y + self.rates @ [route.length for route in routes]
        return float((sizes[row] + abs(self.needs[row])) / self.levels[row])

    def enough(self, level: float) -> Floats:
        """Return for each block a distance beyond which more does not help to reach the level."""
        rates, levels = self.rates[self.routed], self.levels[self.routed]
        lack = self.needs[self.routed] - np.minimum(self.routed_gains, 0) @ self.span
        lack[levels > 0] += level * levels[levels > 0]
        ends = np.divide(lack[:, None], rates, out=np.zeros(rates.shape), where=rates > 0)
        return ends.max(axis=0, initial=0.0)

    @cached_property
    def _sizes(self) -> Sparse:
        return abs(self.gains)

    @cached_property
    def transposed_weights(self) -> list[Sparse]:
        return [sp.csr_array(block.weights.sparse.T) for block in self.blocks]

    @cached_property
    def gains_by_column(self) -> Sparse:
        return sp.csr_array(self.gains.T)

    @cached_property
    def routed_gains(self) -> Floats:
        return self.gains[self.routed].toarray()

    @cached_property
    def prices(self) -> Floats:
        """Return what a step takes of the budgets together, each scaled to a mean charge of one."""
        return -(self.budget_weights @ self.gains)

    @cached_property
    def budget_weights(self) -> Floats:
        """A budget is a row without a distance, which every step of its own uses up."""
        taken, count = -self.gains.sum(axis=1), np.diff(self.gains.indptr)
        is_budget = (self.gains.maximum(0).sum(axis=1) == 0) & (count > 0)
        is_budget[self.routed] = False
        # Small rows, such as those between neighbours, would drown the budgets proper.
        is_budget &= 8 * count >= count[is_budget].max(initial=0)
        return np.divide(count, taken, out=np.zeros(count.size), where=is_budget)


def _table(
    mip: GeodesicMIP, rest: Floats, columns: Ints, loose: Ints
) -> tuple[Sparse | None, bool]:
    """Return rows that must be nonnegative, over the integer columns, the distances, T and 1.

    Also tell whether they say all that the instance does.
    """
    instance, rows, (lower, upper) = mip.instance, mip.rows, mip.box
    maxima = [term for term in instance.terms if isinstance(term, Largest)]
    epigraphs = np.concatenate([block.epigraph_columns for block in instance.blocks])
    count, open_columns = len(instance.blocks), np.r_[epigraphs, loose]
    level, one = columns.size + count, columns.size + count + 1
    width = one + 1 + loose.size + len(maxima)

    # Each column of x becomes an entry of the table, and what is held joins the constant.
    held = rest.copy()
    with_epigraph = [k for k, block in enumerate(instance.blocks) if block.epigraph_columns.size]
    held[open_columns] = 0
    places = np.r_[
        : columns.size, columns.size + np.array(with_epigraph, int), one + 1 : width - len(maxima)
    ]
    entries = np.ones(places.size), (np.r_[columns, open_columns], places)
    restated = sp.csr_array(entries, shape=(instance.size, width))
    unit = sp.eye_array(width, format="csr")

    def piece(matrix: Any, offset: Floats) -> Sparse:
        constants = sp.csr_array((matrix @ held + offset)[:, None]) @ unit[[one]]
        return sp.csr_array(matrix @ restated + constants)

    cost = np.zeros(instance.size) if instance.cost is None else instance.cost
    objective = piece(sp.csr_array(-cost[None]), np.array([instance.constant])) - unit[[level]]
    for k, block in enumerate(instance.blocks):
        objective += block.supply.sum() * unit[[columns.size + k]]
    # A limit that the held columns meet with equality must not be broken by rounding.
    limits = rows.limits + ROUNDING * (abs(rows.matrix) @ np.abs(held))
    pieces, identity = [piece(-rows.matrix, limits)], sp.eye_array(instance.size, format="csr")
    for k, term in enumerate(maxima, start=width - len(maxima)):
        objective -= unit[[k]]
        pieces.append(unit[[k] * term.rows.size] - piece(term.rows.sparse, term.rows.offset))
    below = np.r_[epigraphs[lower[epigraphs] > 0], loose[np.isfinite(lower[loose])]]
    above = open_columns[np.isfinite(upper[open_columns])]
    pieces += [piece(identity[below], -lower[below]), piece(-identity[above], upper[above])]
    table: Sparse | None = sp.csr_array(sp.vstack([objective, *pieces]))
    for column in range(one + 1, width):
        table = None if table is None else _projected(table, column)
    return table, sum(as_linear(term) is None for term in instance.terms) == len(maxima)


def _projected(table: Sparse, column: int) -> Sparse | None:
    """Return the rows that hold if some value of this column meets the given ones."""
    entries = table[:, [column]].toarray().ravel()
    rising, falling = np.flatnonzero(entries > 0), np.flatnonzero(entries < 0)
    if rising.size * falling.size > _MOST_PAIRS:
        return None
    first, second = np.repeat(rising, falling.size), np.tile(falling, rising.size)
    scaled = table.copy()
    scaled.data /= np.repeat(np.where(entries == 0, 1, np.abs(entries)), np.diff(table.indptr))
    return sp.csr_array(sp.vstack([table[entries == 0], scaled[first] + scaled[second]]))

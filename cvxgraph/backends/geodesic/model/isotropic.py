"""A metric that one potential uses, and that is paid for by its trace, as one weight in each cell.

Of the matrices W >= outer(g, g) with eigenvalues in [a, b], the one of least trace has the
eigenvalue max(|g|^2, a) along g, and a across it. With w^2 for the first, the problem is therefore
exactly the isotropic one in which

    sqrt(a) <= w <= sqrt(b),      trace = w^2 + (side - 1) a.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.geodesic.gauges.metric import Metric
from cvxgraph.backends.geodesic.gauges.norm import Norm
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Dual, Outcome, Point
from cvxgraph.backends.terms import LinearRows, NormBall, Squares, Term
from cvxgraph.linalg import jacobi
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.symmetric import along, trace_charges
from cvxgraph.linalg.vectors import dot
from cvxgraph.projections.polytope import Polytope
from cvxgraph.projections.spectrahedron import Spectrahedron

_RANGE = 1e9  # about the largest weight: its ends stand in for a best weight of 0 or infinity


class _Caps(NamedTuple):
    """Rows that each limit ``rate`` times the trace of one ``cell``, and so its w^2 to ``most``."""

    cell: Ints
    rate: Floats
    most: Floats


class Isotropic(NamedTuple):
    """The x of ``instance`` holds each cell's w, and then the ``others`` of the original columns.

    Its terms are a ball for each budget, and then the cost of the traces, if they have one.
    """

    instance: GeodesicInstance
    polytope: Spectrahedron
    others: Ints
    caps: _Caps

    @classmethod
    def of(cls, original: GeodesicInstance) -> "Isotropic | None":
        """Return None unless all that limits or prices the metrics is as above."""
        polytope, cost = original.polytope, original.cost
        if not isinstance(polytope, Spectrahedron) or not _is_one_field(original, polytope):
            return None
        (block,), (count, _), first = original.blocks, polytope.cells.shape, polytope.cells[:, 0]
        is_other = np.ones(original.size, dtype=bool)
        is_other[polytope.cells] = False
        priced = sp.csr_array((1, original.size) if cost is None else (cost * ~is_other)[None])
        prices, budgets = _charges(polytope, priced), _charges(polytope, polytope.budgets)
        if prices is None or budgets is None or (caps := _caps(original, polytope)) is None:
            return None
        least, most = polytope.lower[first], polytope.upper[first]
        np.minimum.at(most, caps.cell, caps.most)
        is_limited, radii = np.isfinite(most), np.sqrt(polytope.room + budgets @ least)
        is_limited[prices.indices] = is_limited[budgets.indices] = True
        # Nothing need limit a cell without arcs, such as a masked one.
        is_idle = ~is_limited & ~block.stencil.present.reshape(count, -1).any(axis=1)
        most[is_idle], is_limited[is_idle] = least[is_idle], True
        if not ((is_limited & (least >= 0) & (least <= most)).all() and (radii > 0).all()):
            return None
        if polytope.equal.any() and (caps.cell.size or not WeightSpace.can_top_up(original)):
            return None

        others = np.flatnonzero(is_other)
        size = count + others.size
        terms: list[Term] = []
        for index, radius in enumerate(radii):
            rows = _roots(budgets[[index]], size)
            terms.append(NormBall(rows, np.broadcast_to(0, rows.size), float(radius)))
        terms += [Squares(_roots(prices, size))] if prices.nnz else []
        constant = original.constant - (polytope.side - 1) * float((prices @ least)[0])
        if cost is not None:
            cost = np.r_[np.zeros(count), cost[others]] if cost[others].any() else None
        box = Polytope.box(
            np.r_[np.sqrt(least), polytope.lower[others]],
            np.r_[np.sqrt(most), polytope.upper[others]],
        )
        block = replace(
            block,
            gauge=Norm(),
            weights=AffineMap.of(sp.eye_array(count, size, format="csr"), np.zeros(count)),
            epigraph_columns=count + np.searchsorted(others, block.epigraph_columns),
        )
        instance = GeodesicInstance(box, cost, constant, terms, blocks=[block])
        return cls(instance, polytope, others, caps)

    def guess(self, x: Floats) -> Floats:
        """Return the weights that allow every slope which these metrics do."""
        largest = jacobi.decompose(x[self.polytope.cells], self.polytope.side)[0].max(axis=1)
        return np.r_[np.sqrt(np.maximum(largest, 0)), x[self.others]]

    def restore(self, outcome: Outcome) -> Outcome:
        """Restate the point and the multipliers. The bounds hold as they are."""
        point = outcome.point and self.restore_point(outcome.point)
        dual = outcome.dual and self._dual(outcome.dual)
        return replace(outcome, point=point, dual=dual, restated=(self.instance, outcome))

    def restore_point(self, point: Point) -> Point:
        """A cell whose trace nothing charges gets its weight in every direction."""
        polytope, cells = self.polytope, self.polytope.cells
        squares = point.x[: len(cells)] ** 2
        across = squares.copy()
        for charged in (self.caps.cell, *(t.rows.sparse.indices for t in self.instance.terms)):
            across[charged] = polytope.lower[cells[charged, 0]]
        slopes = self.instance.blocks[0].stencil.slopes(point.potentials[0])
        x = np.empty(polytope.lower.size)
        x[cells] = along(slopes.reshape(-1, polytope.side), squares, across)
        x[self.others] = point.x[len(cells) :]
        return replace(point, x=guess.nearest(polytope, x) if polytope.equal.any() else x)

    def _dual(self, dual: Dual) -> Dual:
        """For any t > 0, sqrt(f' W f) <= |f| (u' W u / t + t) / 2, where u is f / |f|.

        That loses nothing if t is the weight that earns the most at the budgets' prices.
        """
        box, count = self.instance.polytope, len(self.polytope.cells)
        prices, charges = np.ones(len(self.instance.terms)), np.zeros(count)
        for index, term in enumerate(self.instance.terms):
            if isinstance(term, NormBall):
                duals = dual.term_duals[index]
                prices[index] = dot(duals, duals) ** 0.5 / (2 * term.radius)
            charges[term.rows.sparse.indices] += prices[index] * term.rows.sparse.data**2
        dual = replace(dual, prices=prices[: self.polytope.limits.size], term_duals=[])
        if not np.isfinite(dual.bound):
            return dual
        (sizes,), (flow,) = dual.gains.weights, dual.gains.flows
        with np.errstate(divide="ignore"):
            t = np.divide(sizes, 2 * charges, out=np.zeros(count), where=sizes > 0)
        np.clip(t, box.lower[:count], box.upper[:count], out=t)
        largest = t.max(initial=0, where=t < np.inf) or 1.0
        t[t == 0], t[t == np.inf] = largest / _RANGE, largest * _RANGE
        slope = sizes / (2 * t)
        gain = along(flow.reshape(count, -1), slope, 0.0).ravel()
        gains = replace(dual.gains, weights=[gain], flow_costs=[sizes * t / 2])
        return replace(dual, gains=gains, term_duals=self._cap_duals(slope - charges))

    def _cap_duals(self, net: Floats) -> list[Floats]:
        """What a cell would gain by rising goes to one of the caps that hold it, if any does."""
        cell, rate, most = self.caps
        holding = np.flatnonzero(np.sqrt(most) <= self.instance.polytope.upper[cell])
        holding = holding[np.unique(cell[holding], return_index=True)[1]]
        duals = np.zeros(cell.size)
        duals[holding] = np.maximum(net[cell[holding]], 0) / rate[holding]
        return [duals] if cell.size else []


def _is_one_field(instance: GeodesicInstance, polytope: Spectrahedron) -> bool:
    """Tell whether the polytope's matrices are the metrics of the only block, in their order."""
    if len(instance.blocks) != 1 or instance.compiled is not None:
        return False
    (block,), columns = instance.blocks, polytope.cells.ravel()
    if block.gauge != Metric(polytope.side) or block.weights.offset.any():
        return False
    matrix = block.weights.sparse
    is_selection = (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all()
    return bool(is_selection) and np.array_equal(matrix.indices, columns)


def _charges(polytope: Spectrahedron, rows: Sparse) -> Sparse | None:
    """Return the rows' factors on the traces, if those are positive and there are no others."""
    charges = trace_charges(rows, polytope.cells, polytope.side)
    is_all = charges is not None and charges.nnz * polytope.side == rows.nnz
    return charges if charges is not None and is_all and (charges.data > 0).all() else None


def _caps(instance: GeodesicInstance, polytope: Spectrahedron) -> _Caps | None:
    """Return None if the terms are anything else."""
    if not instance.terms:
        return _Caps(np.empty(0, np.intp), np.empty(0), np.empty(0))
    term, *others = instance.terms
    if others or not isinstance(term, LinearRows) or term.equal.any():
        return None
    charges = _charges(polytope, term.rows.sparse)
    if charges is None or (np.diff(charges.indptr) != 1).any():
        return None
    across = (polytope.side - 1) * polytope.lower[polytope.cells[charges.indices, 0]]
    return _Caps(charges.indices, charges.data, -term.rows.offset / charges.data - across)


def _roots(row: Sparse, size: int) -> AffineMap:
    """Return the map whose squares sum to the row times the squares of the weights."""
    entries = np.sqrt(row.data), row.indices, np.arange(row.nnz + 1, dtype=row.indices.dtype)
    return AffineMap.of(sp.csr_array(entries, (row.nnz, size)), np.zeros(row.nnz))

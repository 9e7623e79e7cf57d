"""The 0/1 points that meet a design's linear constraints, and ways to reach one."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.geodesic.instance import Instance
from cvxgraph.backends.geodesic.terms import Linear
from cvxgraph.linalg.jit import kernel


class Choices:
    """``rows @ x <= limits``, with an equality as two rows. ``free`` columns may be 0 or 1."""

    def __init__(self, instance: Instance, link: int | None) -> None:
        polytope = instance.polytope
        parts = [(polytope.budgets, polytope.limits, polytope.equal)]
        parts += [
            (t.rows.sparse, -t.rows.offset, t.equal)
            for t in instance.terms
            if isinstance(t, Linear)
        ]
        self.rows = sp.csc_array(
            sp.vstack([b for rows, _, equal in parts for b in (rows, -rows[equal])])
        )
        limits = np.concatenate([b for _, ends, equal in parts for b in (ends, -ends[equal])])
        self._exact_limits = limits
        self.limits = limits + 1e-11 * (np.abs(limits) + abs(self.rows).sum(axis=1) / instance.size)
        self.free = polytope.lower < polytope.upper
        self.least = polytope.lower.copy()
        if link is not None:
            self.free[link], self.least[link] = False, 0.0
        self._columns = (
            self.rows.indptr.astype(np.int64),
            self.rows.indices.astype(np.int64),
            self.rows.data,
        )

    def allows(self, x: Floats) -> bool:
        return bool((self.rows @ x <= self.limits).all())

    def fill(self, x: Floats, order: Ints, most: int | None = None) -> Floats:
        """Return x with these columns chosen in turn, skipping any that would break a row."""
        x, order = x.copy(), order[self.free[order]].astype(np.int64)
        _fill(
            *self._columns,
            order,
            order.size if most is None else most,
            self.limits - self.rows @ x,
            x,
        )
        return x

    def fitting(self, x: Floats) -> Bools:
        """Mark the columns that could be added alone."""
        entries, room = self.rows.tocoo(), self.limits - self.rows @ x
        fits = self.free & (x == 0)
        fits[entries.col[(entries.data > 0) & (entries.data > room[entries.row])]] = False
        return fits

    def best(self, worth: Floats) -> Floats | None:
        """Maximise a linear worth, under rows that filling cannot meet. None if nothing can."""
        scale = 1 / np.maximum(abs(self.rows).max(axis=1).toarray().ravel(), 1e-300)
        rows = LinearConstraint(sp.diags_array(scale) @ self.rows, ub=scale * self._exact_limits)
        result = milp(
            -worth / (np.abs(worth).max() or 1),
            integrality=np.ones(worth.size),
            bounds=Bounds(self.least, self.least + self.free),
            constraints=rows if scale.size else None,
            options={"mip_rel_gap": 1e-4},
        )
        return None if result.x is None else np.round(result.x) + 0.0


@kernel
def _fill(
    start: Ints, row: Ints, value: Floats, order: Ints, most: int, room: Floats, x: Floats
) -> None:
    for column in order:
        fits = most > 0 and x[column] == 0
        for entry in range(start[column], start[column + 1]):
            fits &= value[entry] <= max(room[row[entry]], 0.0)
        if fits:
            x[column], most = 1.0, most - 1
            for entry in range(start[column], start[column + 1]):
                room[row[entry]] -= value[entry]

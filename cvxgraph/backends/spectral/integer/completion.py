"""The value of an assignment: the optimum over the columns that it leaves open.

Where the assignment sets every weight, the spectral terms are constants. What is left is then
nothing, or a linear program, as with an epigraph variable. Anything else is a continuous spectral
problem, which is solved without the fixed columns.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates.incumbent import FEASIBLE
from cvxgraph.backends.mip.search import Assignments, Trial
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.spectral import solve
from cvxgraph.backends.spectral.bounds.certifier import SpectralIncumbent
from cvxgraph.backends.spectral.integer.mixed import MixedInstance
from cvxgraph.backends.spectral.integer.outer import OuterApproximation, Proof
from cvxgraph.backends.spectral.integer.region import Grace, Region, inequalities
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles.oracle import Oracle
from cvxgraph.backends.status import Status
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.projections.polytope import Polytope
from cvxgraph.projections.spectrahedron import Spectrahedron

_MARGIN = 1e-9  # of a proven eigenvalue
_DOUBT = 1e-8  # a relative violation up to this may be the margin's, or rounding


class Completion(Assignments):
    """``region`` is what the linear rows leave to the integer columns. ``sizes`` are those of x."""

    def __init__(
        self, mixed: MixedInstance, oracles: list[Oracle], sizes: Floats, monitor: Monitor
    ) -> None:
        super().__init__(
            monitor, mixed.step, 1 + TUNING.remembered_bytes // (8 * sizes.size + 1000)
        )
        self._mixed, self._oracles = mixed, oracles
        self._incumbent = SpectralIncumbent(mixed.instance, oracles, _MARGIN)
        self._grace = Grace(monitor)
        self.region = Region.of(mixed.instance.rest, mixed.unfixed, monitor)
        self.is_unbounded = False
        rest, continuous = mixed.instance.rest, mixed.continuous
        nonlinear = [t.rows for t in rest.terms if not isinstance(t, LinearRows)]
        weights = [term.weights for term in mixed.instance.spectral_terms]
        self.is_costly = (
            any((abs(rows.sparse) @ continuous).any() for rows in nonlinear + weights)
            or isinstance(rest.polytope, Spectrahedron)
            or (rest.compiled is not None and continuous.any())
        )
        self._program = None
        if continuous.any() and not self.is_costly:
            terms = [t for t in rest.terms if isinstance(t, LinearRows)]
            linear = SpectralInstance([], Instance(rest.polytope, rest.cost, 0.0, list(terms)))
            self._program = OuterApproximation(linear, [], sizes, np.empty(0))

    @property
    def value(self) -> float:
        return math.inf if self.is_unbounded else super().value

    def must_stop(self) -> bool:
        if self.is_unbounded:
            return True
        return self._grace.is_over() if self.best is None else self.monitor.is_stopped

    def of(self, x: Floats) -> Trial:
        """Evaluate the assignment in the integer columns of x."""
        mixed = self._mixed
        x = np.clip(np.where(mixed.integer, np.round(x) + 0.0, 0.0), mixed.lower, mixed.upper)
        return self.remembered(x.tobytes(), lambda: self._evaluate(x))

    def _evaluate(self, x: Floats) -> Trial:
        mixed = self._mixed
        for columns, values in mixed.derived:
            x[columns] = np.minimum(values(x), mixed.upper[columns])
        if not (x >= mixed.lower - _MARGIN * np.abs(x).max()).all():
            return Trial(None, -math.inf)  # a weight is negative, or outside its function's domain
        if not self.region.allows(x):
            return Trial(None, -math.inf)
        return (None if self.is_costly else self._with_known_weights(x)) or self._solved(x)

    def side_monitor(self, steps: int, tol: float) -> Monitor:
        side = self.monitor.quiet()
        limit = side.options.time_limit
        if limit is not None and self.best is None:
            limit = side.spent + self._grace.left
        side.options = replace(side.options, max_iters=steps, tol=tol, time_limit=limit)
        return side

    def _with_known_weights(self, x: Floats) -> Trial | None:
        """Return None if the linear program has no clear answer."""
        incumbent = self._incumbent
        point = incumbent.complete(x.copy(), [])
        # A proven eigenvalue is a bound from below, and the Ritz value one from above.
        estimates = [float(estimate[-1]) for estimate in point.potentials]
        optimistic = incumbent.judge(x.copy(), estimates)
        spectral_terms = zip(
            self._mixed.instance.spectral_terms, self._oracles, estimates, strict=True
        )
        for term, oracle, estimate in spectral_terms:
            if estimate == term.function.disconnected:
                parts = oracle.pattern.components(term.weights_at(x))[0]
                if parts == 1 and not term.function.is_signed:
                    return Trial(None, math.inf)  # its weights span too many decades
                if estimate == -math.inf:
                    return Trial(None, -math.inf)
        if self._program is None:
            return Trial(point, optimistic.value if optimistic.violation <= _DOUBT else -math.inf)

        def optimised(fixed: Floats) -> tuple[Floats | None, float]:
            assert self._program is not None
            lower = np.where(mixed.continuous, mixed.lower, fixed)
            upper = np.where(mixed.continuous, mixed.upper, fixed)
            found = self._program.solve(lower, upper, self.must_stop)
            return None if found.x is None else np.clip(found.x, lower, upper), found.bound

        mixed, cost = self._mixed, self._mixed.instance.rest.cost
        best, bound = optimised(optimistic.x)
        if bound == -math.inf:
            return Trial(point, -math.inf)
        if (point.x != optimistic.x).any():
            best = optimised(point.x)[0]
        if best is None:
            return None
        proven = [
            q.function.sign * point.x[q.epigraph] if q.epigraph is not None else 0.0
            for q in mixed.instance.spectral_terms
        ]
        judged = incumbent.judge(best, proven)
        value = judged.value - judged.reward + point.reward
        point = replace(judged, potentials=point.potentials, reward=point.reward, value=value)
        upper = optimistic.value + bound + (0.0 if cost is None else dot(cost, optimistic.x))
        return Trial(point, upper) if point.violation <= FEASIBLE else None

    def _solved(self, x: Floats) -> Trial:
        mixed = self._mixed
        x, upper = _box_at(mixed, x)
        instance, kept = _without_fixed(mixed, x, upper)
        side = self.side_monitor(TUNING.completion_steps, self.monitor.options.tol / TUNING.tighter)
        try:
            outcome = solve.solve(instance, side)
        except FloatingPointError:
            return Trial(None, math.inf)
        self.is_unbounded |= outcome.status is Status.UNBOUNDED
        if outcome.point is None:
            return Trial(None, outcome.upper)
        x[kept] = outcome.point.x
        return Trial(replace(outcome.point, x=x), outcome.upper, Proof.of(instance, outcome))


def _box_at(mixed: MixedInstance, x: Floats) -> tuple[Floats, Floats]:
    """Return the bounds at an assignment. A row such as ``w <= M x`` has become one of them."""
    is_open = mixed.continuous | mixed.epigraphs | mixed.helpers
    lower, upper = (np.where(is_open, end, x) for end in (mixed.lower, mixed.upper))
    rows, limits = inequalities(mixed.instance.rest)
    room, entries = limits - rows @ np.where(is_open, 0, x), rows.tocoo()
    is_single = ((rows != 0) @ (1 * is_open) == 1)[entries.row] & mixed.continuous[entries.col]
    above, below = is_single & (entries.data > 0), is_single & (entries.data < 0)
    # Where bounds would cross, the row stays, and the solver judges it.
    np.minimum.at(upper, entries.col[above], room[entries.row[above]] / entries.data[above])
    upper = np.maximum(upper, lower)
    np.maximum.at(lower, entries.col[below], room[entries.row[below]] / entries.data[below])
    return np.minimum(lower, upper), upper


def _without_fixed(
    mixed: MixedInstance, lower: Floats, upper: Floats
) -> tuple[SpectralInstance, Bools]:
    """Return the instance within this box, over the columns that are kept, and those columns.

    Linear rows that the box implies leave too. The other terms keep their order.
    """
    instance, rest, kept = mixed.instance, mixed.instance.rest, (lower < upper) | mixed.epigraphs
    if type(rest.polytope) is not Polytope or not kept.any():
        return mixed.within(lower, upper), np.ones(kept.size, bool)
    fixed = np.where(kept, 0, lower)

    def restricted(rows: AffineMap) -> AffineMap:
        return AffineMap(sp.csr_array(rows.sparse[:, kept]), rows(fixed))

    def needed(rows: AffineMap, equal: Bools) -> tuple[AffineMap, Bools]:
        least, most = rows.range(lower, upper)
        noise = ROUNDING * (np.abs(rows.offset) + rows.magnitude(fixed))
        binds, rows = (most > noise) | (equal & (least < -noise)), restricted(rows)
        return AffineMap(rows.sparse[binds], rows.offset[binds]), equal[binds]

    def spread(values: Floats, others: Floats) -> Floats:
        full = others.copy()
        full[kept] = values
        return full

    box, compiled = rest.polytope, rest.compiled
    budgets, equal = needed(AffineMap(box.budgets, -box.limits), box.equal)
    box = Polytope(lower[kept], upper[kept], budgets.sparse, -budgets.offset, equal)
    terms = [
        LinearRows(*needed(rest_term.rows, rest_term.equal))
        if isinstance(rest_term, LinearRows)
        else replace(rest_term, rows=restricted(rest_term.rows))
        for rest_term in rest.terms
    ]

    def costs(cost: Floats | None, constant: float) -> tuple[Floats | None, float]:
        if cost is None:
            return None, constant
        return cost[kept] if cost[kept].any() else None, constant - float(cost @ fixed)

    if (own := compiled) is not None:
        cost, constant = costs(own.cost, own.constant)
        compiled = own._replace(
            assess=lambda x: own.assess(spread(x, fixed)),
            recession=lambda x, step: own.recession(spread(x, fixed), spread(step, 0 * fixed)),
            cost=cost,
            constant=constant,
        )
    spectral_terms = [
        replace(
            term,
            weights=restricted(term.weights),
            epigraph=None if term.epigraph is None else int(kept[: term.epigraph].sum()),
        )
        for term in instance.spectral_terms
    ]
    terms = [rest_term for rest_term in terms if rest_term.rows.size]
    return SpectralInstance(
        spectral_terms, Instance(box, *costs(rest.cost, rest.constant), terms, compiled)
    ), kept

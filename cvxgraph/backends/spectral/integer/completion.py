"""The true value of a choice of integers: the best that the other columns can make of it.

Where the choice sets every weight, the utilities are numbers. What is left is then nothing, or a
linear program, as with an epigraph variable. Anything else is a continuous design.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.incumbent import FEASIBLE
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.problem.outcome import Point
from cvxgraph.backends.spectral import solve
from cvxgraph.backends.spectral.bounds.certifier import SpectralIncumbent
from cvxgraph.backends.spectral.integer import fixing
from cvxgraph.backends.spectral.integer.choices import Choices, Grace
from cvxgraph.backends.spectral.integer.mixed import MixedDesign
from cvxgraph.backends.spectral.integer.outer import OuterApproximation, Proof
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles.oracle import Oracle
from cvxgraph.backends.status import Status
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.vectors import dot
from cvxgraph.projections.spectrahedron import Spectrahedron

_MARGIN = 1e-9  # of a proven eigenvalue
_DOUBT = 1e-8  # a relative violation up to this may be the margin's, or rounding
_STEPS = 3000  # of a continuous solve
_TIGHTER = 10  # its tolerance, against the user's
_REMEMBERED = 2**24  # bytes of choices


class Trial(NamedTuple):
    """The choice is worth at most ``upper``. Its ``point`` may break a constraint.

    ``proof`` is that of the continuous design, if one was just solved.
    """

    point: Point | None
    upper: float
    proof: Proof | None = None

    @property
    def violation(self) -> float:
        violation = math.inf if self.point is None else self.point.violation
        return 0.0 if violation <= FEASIBLE else violation

    @property
    def value(self) -> float:
        return -math.inf if self.point is None or self.violation else self.point.value

    @property
    def merit(self) -> tuple[float, float]:
        """More is better: first to break the constraints less, and then to be worth more."""
        return -self.violation, self.value


class Completion:
    """``best`` is the best feasible point so far. ``sizes`` are the columns' magnitudes.

    The ``choices`` are what the linear rows leave to the integer columns.
    """

    def __init__(
        self, mixed: MixedDesign, oracles: list[Oracle], sizes: Floats, monitor: Monitor
    ) -> None:
        self._mixed, self._oracles, self._monitor = mixed, oracles, monitor
        self._incumbent = SpectralIncumbent(mixed.instance, oracles, _MARGIN)
        self._grace = Grace(monitor)
        self.choices = Choices.of(mixed.instance.rest, mixed.unfixed, monitor)
        self._known: dict[bytes, Trial] = {}
        self.best: Point | None = None
        self.is_unbounded = False
        rest, continuous = mixed.instance.rest, mixed.continuous
        curved = [t.rows for t in rest.terms if not isinstance(t, LinearRows)]
        weights = [term.weights for term in mixed.instance.spectral_terms]
        self.is_costly = (
            any((abs(rows.sparse) @ continuous).any() for rows in curved + weights)
            or isinstance(rest.polytope, Spectrahedron)
            or (rest.compiled is not None and continuous.any())
        )
        self._program = None
        if continuous.any() and not self.is_costly:
            terms = [rest_term for rest_term in rest.terms if isinstance(rest_term, LinearRows)]
            linear = SpectralInstance([], Instance(rest.polytope, rest.cost, 0.0, list(terms)))
            self._program = OuterApproximation(linear, [], sizes, np.empty(0))

    @property
    def value(self) -> float:
        if self.is_unbounded:
            return math.inf
        return -math.inf if self.best is None else self.best.value

    def must_stop(self) -> bool:
        if self.is_unbounded:
            return True
        return self._grace.is_over() if self.best is None else self._monitor.is_stopped

    def of(self, x: Floats) -> Trial:
        """Judge the choice in the integer columns of x."""
        mixed = self._mixed
        x = np.clip(np.where(mixed.integer, np.round(x) + 0.0, 0.0), mixed.lower, mixed.upper)
        if (trial := self._known.get(key := x.tobytes())) is not None:
            return trial
        for columns, values in mixed.derived:
            x[columns] = np.minimum(values(x), mixed.upper[columns])
        if not (x >= mixed.lower - _MARGIN * np.abs(x).max()).all():
            return Trial(None, -math.inf)  # a weight is negative, or outside its function's domain
        if not self.choices.allows(x):
            return Trial(None, -math.inf)
        trial = (None if self.is_costly else self._with_known_weights(x)) or self._solved(x)
        if len(self._known) * (len(key) + 1000) > _REMEMBERED:
            self._known.clear()
        self._known[key] = trial._replace(proof=None)
        if trial.value > self.value:
            self.best = trial.point
        return trial

    def side_monitor(self, steps: int, tol: float) -> Monitor:
        side = self._monitor.quiet()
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
        hopes = [float(estimate[-1]) for estimate in point.potentials]
        hoped = incumbent.judge(x.copy(), hopes)
        spectral_terms = zip(self._mixed.instance.spectral_terms, self._oracles, hopes, strict=True)
        for term, oracle, hope in spectral_terms:
            if hope == term.function.disconnected:
                parts = oracle.pattern.components(term.weights_at(x))[0]
                if parts == 1 and not term.function.is_signed:
                    return Trial(None, math.inf)  # its weights span too many decades
                if hope == -math.inf:
                    return Trial(None, -math.inf)
        if self._program is None:
            return Trial(point, hoped.value if hoped.violation <= _DOUBT else -math.inf)

        def optimised(fixed: Floats) -> tuple[Floats | None, float]:
            assert self._program is not None
            lower = np.where(mixed.continuous, mixed.lower, fixed)
            upper = np.where(mixed.continuous, mixed.upper, fixed)
            found = self._program.solve(lower, upper, self.must_stop)
            return None if found.x is None else np.clip(found.x, lower, upper), found.bound

        mixed, cost = self._mixed, self._mixed.instance.rest.cost
        best, bound = optimised(hoped.x)
        if bound == -math.inf:
            return Trial(point, -math.inf)
        if (point.x != hoped.x).any():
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
        upper = hoped.value + bound + (0.0 if cost is None else dot(cost, hoped.x))
        return Trial(point, upper) if point.violation <= FEASIBLE else None

    def _solved(self, x: Floats) -> Trial:
        mixed = self._mixed
        x, upper = fixing.box_at(mixed, x)
        instance, kept = fixing.without_fixed(mixed, x, upper)
        side = self.side_monitor(_STEPS, self._monitor.options.tol / _TIGHTER)
        try:
            outcome = solve.solve(instance, side)
        except FloatingPointError:
            return Trial(None, math.inf)
        self.is_unbounded |= outcome.status is Status.UNBOUNDED
        if outcome.point is None:
            return Trial(None, outcome.upper)
        x[kept] = outcome.point.x
        return Trial(replace(outcome.point, x=x), outcome.upper, Proof.of(instance, outcome))

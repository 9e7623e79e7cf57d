"""The upper bound, by weak duality.

Each atom's reward is bounded by a linear function of its weights, and the duals of the terms bound
theirs by linear functions too. What is left is a linear objective over the polytope: a fractional
knapsack.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.shared.instance import Instance
from cvxgraph.backends.shared.outcome import Dual, Gains
from cvxgraph.linalg.polytope import dot

_FAR = 1e4  # a proof of infeasibility must hold this far out, relative to the iterate


class Duality:
    """The bounds that the multipliers at one point x give."""

    def __init__(self, instance: Instance, x: Floats, prices: Floats, terms: list[Floats]) -> None:
        self._instance, self._x, self._prices, self._term_duals = instance, x, prices, terms

    def bound(self) -> Dual:
        dual, gain = self._evaluate(1.0, with_objective=True)
        if not dual.proven and (shrink := self._affordable(gain)) < 1:
            shrunk = self._evaluate(shrink, with_objective=True)[0]
            return shrunk if shrunk.proven else dual
        return dual

    def proves_infeasible(self) -> bool:
        """Tell whether the constraints' duals alone bound the objective 0 below zero."""
        return self._evaluate(1.0, with_objective=False)[0].bound < 0

    def _add_atoms(
        self, gain: Floats, constants: list[float], factor: float, with_objective: bool
    ) -> tuple[Gains, float]:
        """Add their linear bounds in place. Also return an error that no proof covers."""
        return Gains(), 0.0

    def _affordable(self, gain: Floats) -> float:
        """Return the factor on the duals at which no unlimited variable is worth its cost."""
        cost = self._instance.cost
        if cost is None:
            return 1.0
        tempting = (gain > 0) & (cost > 0) & np.isinf(self._instance.polytope.implied_upper)
        return float((cost[tempting] / (gain + cost)[tempting]).min(initial=2.0)) * (1 - 1e-12)

    def _evaluate(self, factor: float, *, with_objective: bool) -> tuple[Dual, Floats]:
        """Evaluate the dual function, with the constraints' duals multiplied by ``factor``."""
        instance, gain = self._instance, np.zeros(self._instance.size)
        parts = [instance.constant * with_objective]
        if with_objective and instance.cost is not None:
            gain -= instance.cost
        term_duals = []
        for term, own in zip(instance.terms, self._term_duals, strict=True):
            term_duals.append(own := own * (factor if term.is_constraint else with_objective))
            if term.is_constraint or with_objective:
                gain -= term.rows.adjoint(own)
                parts += [term.conjugate(own), -dot(own, term.rows.offset)]
        gains, doubt = self._add_atoms(gain, parts, factor, with_objective)

        reach = 1.0 if with_objective else _FAR
        best, prices, proven = self._best_response(gain, reach)
        bound = math.fsum(parts) + best + reach * doubt
        size = sum(map(abs, parts)) + dot(np.abs(gain), np.abs(self._x))
        if not with_objective:  # what the prices went through on the way leaves rounding behind
            spending = abs(instance.polytope.budgets) @ np.abs(self._x)
            size += (np.abs(prices) + np.abs(self._prices)) @ spending
            bound += 1e-9 * size
        bound = math.inf if math.isnan(bound) else bound
        proven = proven and not doubt and bound < math.inf
        return Dual(bound, proven, prices, term_duals, gains, 1e-13 * size), gain

    def _best_response(self, gain: Floats, reach: float) -> tuple[float, Floats, bool]:
        """Maximise ``gain @ x``. An open side is closed near the iterate, which may spoil proof."""
        polytope, x = self._instance.polytope, self._x
        lower, upper = polytope.lower, polytope.implied_upper
        open_below, open_above = np.isinf(lower), np.isinf(upper)
        if upper is not polytope.upper:
            # Out of the budgets' reach, these bounds leave every gain to a price, as duals must.
            upper = np.where(
                np.isinf(polytope.upper), 2 * upper - lower + (np.abs(x).mean() or 1.0), upper
            )
        if open_below.any() or open_above.any():
            radius = reach * (np.abs(x) + np.abs(x[open_below | open_above]).mean())
            radius += reach * 1e-3 * (np.abs(x).mean() or 1.0)
            lower = np.where(open_below, x - radius, lower)
            upper = np.where(open_above, x + radius, upper)
        best, prices, net = polytope.support(gain, self._prices, lower, upper)
        return best, prices, not ((net[open_below] < 0).any() or (net[open_above] > 0).any())

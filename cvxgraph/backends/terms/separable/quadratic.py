"""The same one-dimensional problem as ``settle``, in closed form.

That takes one summand for each variable, beside a linear cost and one budget, whose slope is
linear between two caps: ``h'(v) = clip(v / softness, least, most)``. Squares, Huber's function,
the absolute value and the positive part are all like that.
"""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.terms import curves
from cvxgraph.backends.terms.separable.summands import COST, Summands, Totals
from cvxgraph.backends.terms.settle import ProximalTerm
from cvxgraph.projections.polytope import CHUNK
from cvxgraph.runtime.jit import summing

_SOFTNESS = {curves.SQUARE: 0.5, curves.HUBER: 0.5, curves.ABS: 0.0, curves.POS: 0.0}


class _Cells(NamedTuple):
    weight: Floats
    scale: Floats
    shift: Floats
    charge: Floats
    cost: Floats


class Quadratic(NamedTuple):
    """``payers`` are those of the charges and of the summands."""

    cells: _Cells
    shape: tuple[float, float, float]
    payers: tuple[int, int]

    @classmethod
    def of(cls, groups: list[Summands], size: int) -> "Quadratic | None":
        groups = [group for group in groups if group.columns.size]
        curved = [group for group in groups if group.scalar is not None]
        if len(curved) != 1 or any(np.ptp(group.payer) for group in groups):
            return None
        ((scalar, columns, *numbers, payer),) = curved
        linear = [(int(g.payer[0]), g) for g in groups if g.scalar is None]
        budgets = {own for own, _ in linear} - {COST}
        if scalar is None or scalar.code not in _SOFTNESS or len(budgets) > 1:
            return None
        if np.bincount(columns).max() > 1:
            return None
        cells = _Cells(np.zeros(size), np.ones(size), *(np.zeros(size) for _ in range(3)))
        for array, values in zip(cells, numbers, strict=False):
            array[columns] = values
        for own, group in linear:
            (cells.cost if own == COST else cells.charge)[group.columns] += group.weights
        shape = _SOFTNESS[scalar.code], *scalar.slopes
        return cls(cells, shape, (min(budgets, default=COST), int(payer[0])))

    def settle(
        self,
        proximal: ProximalTerm,
        box: tuple[Floats, Floats],
        prices: Floats,
        level: float,
        _: float,
        out: Floats,
    ) -> Totals:
        sums, payers = np.zeros(10), np.array(self.payers)
        amounts = prices[payers[0]], prices[payers[1]], prices[COST]
        _settle(self.cells, self.shape, proximal, *box, amounts, level, out, sums)
        # The last row and column, which the costs take, are dropped.
        owner = np.eye(prices.size)[payers, :-1]
        curvature = owner.T @ sums[[6, 7, 7, 8]].reshape(2, 2) @ owner
        value, size, stiffest = sums[:6].reshape(3, 2) @ owner
        return Totals(value, size, stiffest, curvature, sums[9] * amounts[1])


@summing
def _settle(
    cells: _Cells,
    shape: tuple[float, float, float],
    proximal: ProximalTerm,
    lower: Floats,
    upper: Floats,
    amounts: tuple[float, float, float],
    level: float,
    out: Floats,
    sums: Floats,
) -> None:
    weights, scales, shifts, charges, costs = cells
    points, inverse_penalty, previous, above, inertia = proximal
    (softness, least, most), (of_charge, of_summand, of_cost) = shape, amounts
    hardness = 1 / max(softness, curves.TINY)
    soft_below, soft_above = 1 / (1 + inertia), 1 / (above + inertia)
    for first in range(0, out.size, CHUNK):
        spent = total = gross = size = stiff = steep = dual = 0.0
        hessian = of_both = own_hessian = 0.0
        for j in range(np.uint64(first), np.uint64(min(first + CHUNK, out.size))):
            point, inverse, weight, scale = points[j], inverse_penalty[j], weights[j], scales[j]
            shift, charge = shifts[j] - level, charges[j]
            push = inertia * previous[j] - inverse * (of_charge * charge + of_cost * costs[j])
            reach = inverse * of_summand * weight * scale
            slope = min(max((scale * point + shift) * hardness, least), most)
            is_below = inertia * point - push + reach * slope >= 0
            soft = soft_below if is_below else soft_above
            centre = scale * soft * ((1.0 if is_below else above) * point + push) + shift
            step = soft * reach * scale
            reciprocal = 1 / (step + softness + curves.TINY)
            slope = min(max(centre * reciprocal, least), most)
            is_curved = (least < slope) & (slope < most) & (step > 0)
            wanted = ((softness * slope if is_curved else centre - step * slope) - shift) / scale
            out[j] = x = min(max(wanted, lower[j]), upper[j])

            v = scale * x + shift
            keeps_slope = (x == wanted) | ((v == 0) & (softness == 0))  # a kink has every slope
            slope = slope if keeps_slope else min(max(v * hardness, least), most)
            value, rate = weight * slope * (v - softness * slope / 2), weight * scale * slope
            moves = inverse * soft * (softness * reciprocal if is_curved else 1.0) * (x == wanted)
            spent, gross = spent + charge * x, gross + abs(charge * x)
            total, size, dual = total + value, size + abs(value), dual + weight * slope
            stiff, steep = stiff + inverse * charge * charge, steep + inverse * rate * rate
            hessian, of_both = hessian + moves * charge * charge, of_both + moves * charge * rate
            own_hessian += moves * rate * rate
        found = spent, total, gross, size, stiff, steep, hessian, of_both, own_hessian, dual
        for index in range(sums.size):
            sums[index] += found[index]

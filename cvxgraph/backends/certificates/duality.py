"""Upper bounds and proofs of infeasibility, by weak duality.

Cuts replace the graph atoms by linear functions that lie above them. For any multipliers y of the
terms and p of the budgets, the optimum is then at most

    constant + sum of (g*(y) - y @ b) + p @ limits + max over the box of r @ x,
    where r = -cost - sum of A' y - budgets' p  are the reduced costs.

That is finite only if r favours no open side of the box. An iterate's multipliers miss this by a
little, so they give only an estimate until they are repaired. With the objective left out, a
negative bound is Farkas' proof that no point is feasible.

Each bound is raised by an allowance for the rounding of its terms, taken before they cancel. So
multipliers that grow without limit, as they may where no point is strictly feasible, prove nothing.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.repair import CANCELLED, VANISHED, Multipliers, ReducedCosts
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.problem.outcome import Dual, Gains
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ALLOWANCE, ROUNDING, dot
from cvxgraph.projections.polytope import Polytope

_FAR = 1e4  # times the iterate: a bound beyond this multiplies any error in r too much
MARGIN = 1e-9  # of the terms of a Farkas bound, which rounding in the data cannot reach
_HIDDEN = 1e-6  # of the largest cost: no larger gain may pass for the rounding of multipliers


class Majorant(NamedTuple):
    """``gain @ x + constant`` bounds an atom's reward. With a ``multiplier``, it is instead
    nonnegative at every feasible x, and may limit the column ``epigraph`` of its atom.
    Near x it may be too low by ``error(x)``, beyond the rounding of those terms.
    """

    gain: Floats
    constant: float
    multiplier: float | None = None
    epigraph: int | None = None
    error: Callable[[Floats], float] = lambda x: 0.0


class Lagrangian:
    """The bounds that cuts and multipliers give near the point x.

    ``gains`` restates the cuts for the family, given the multiplier of each.
    """

    def __init__(
        self,
        instance: Instance,
        x: Floats,
        multipliers: Multipliers,
        cuts: Sequence[Majorant] = (),
        gains: Callable[[list[float]], Gains] = lambda amounts: Gains(),
    ) -> None:
        self._x, self._gains, self._original, self._cuts = x, gains, instance, cuts
        self._is_row = [cut.multiplier is not None for cut in cuts]
        self._errors = [cut.error(x) for cut in cuts]
        self._instance, self._multipliers = _linearised(instance, multipliers, cuts)
        self._separable = None if any(self._is_row) else instance.separable

    @property
    def steepness(self) -> float:
        """The 1-norm of the gradient of the linearised objective."""
        return 0.0 if self._instance.cost is None else float(np.abs(self._instance.cost).sum())

    def estimate(self) -> Dual:
        """Return the bound over the points near x. It is proven if it holds for all."""
        return self._estimate

    @cached_property
    def _estimate(self) -> Dual:
        """Separable terms take the multipliers that suit the cuts best, as the budgets do."""
        instance, dual = self._instance, self._near(self._instance, self._multipliers, 1.0)
        if self._separable is None or not math.isfinite(instance.constant):
            return dual
        if (better := self._separable.refit(instance.cost, self._x)) is None:
            return dual
        other = self._near(instance, Multipliers(*better), 1.0)
        return other if other.bound < dual.bound or other.proven > dual.proven else dual

    def repaired(self) -> Dual | None:
        """Return a proven bound from multipliers near these, if there are any."""
        return self._everywhere(self._instance, self.estimate())

    def thinned(self, x: Floats) -> Iterator["Lagrangian"]:
        """Yield it near x: as it is, without its negligible multipliers, and without any.

        Only exact zeros prove an optimum of zero at which every term of the objective vanishes.
        """
        dual, count = self.estimate(), len(self._original.terms)
        vectors = [dual.prices, *dual.term_duals]
        largest = max(np.abs(v).max(initial=0) for v in vectors)
        for least in (0.0, VANISHED * largest, math.inf):
            prices, *duals = (np.where(np.abs(v) > least, v, 0.0) for v in vectors)
            amounts = iter(duals[-1] if duals[count:] else ())
            cuts = [
                cut if cut.multiplier is None else cut._replace(multiplier=next(amounts))
                for cut in self._cuts
            ]
            duals = [t.nearest_dual(y) for t, y in zip(self._original.terms, duals, strict=False)]
            yield Lagrangian(self._original, x, Multipliers(prices, duals), cuts, self._gains)

    def proves_infeasible(self) -> bool:
        instance, (prices, duals) = self._instance, self._multipliers
        kept = [pair for pair in zip(instance.terms, duals, strict=True) if pair[0].is_constraint]
        bare = Instance(instance.polytope, terms=[term for term, _ in kept])
        dual: Dual | None = self._near(bare, Multipliers(prices, [y for _, y in kept]), _FAR)
        if dual is not None and dual.bound < 0 and not dual.proven:
            dual = self._everywhere(bare, dual)
        # The prices went through their first values on the way, which leaves rounding behind.
        spending = np.abs(prices) @ (abs(instance.polytope.budgets) @ np.abs(self._x))
        return dual is not None and dual.bound + MARGIN * (dual.size + spending) < 0

    def _near(self, instance: Instance, multipliers: Multipliers, reach: float) -> Dual:
        polytope, x = instance.polytope, self._x
        lower, upper = _box(polytope, x)
        gain = ReducedCosts.before_prices(instance, multipliers.terms)
        if not instance.has_general_constraints:
            best, prices = polytope.support(gain, multipliers.prices, lower, upper)[:2]
            del gain
            return self._dual(instance, multipliers._replace(prices=prices), best, True)
        radius = _radius(x, np.isinf(lower) | np.isinf(upper))
        below, above = lower < x - _FAR * radius, upper > x + _FAR * radius
        lower = np.where(below, x - reach * radius, lower)
        upper = np.where(above, x + reach * radius, upper)
        best, prices, net = polytope.support(gain, multipliers.prices, lower, upper)
        proven = not ((net[below] < 0).any() or (net[above] > 0).any())
        return self._dual(instance, multipliers._replace(prices=prices), best, proven)

    def _everywhere(self, instance: Instance, estimate: Dual) -> Dual | None:
        if estimate.proven or estimate.bound == math.inf:
            return estimate if estimate.proven else None
        polytope, x = instance.polytope, self._x
        lower, upper = _box(polytope, x)
        reach = _FAR * _radius(x, np.isinf(lower) | np.isinf(upper))
        costs = ReducedCosts(instance, polytope.recession(lower < x - reach, upper > x + reach))
        cone = polytope.recession(np.isinf(lower), np.isinf(upper))
        dearest = 0.0 if instance.cost is None else np.abs(instance.cost).max(initial=0)
        for multipliers in costs.repairs(Multipliers(estimate.prices, estimate.term_duals), x):
            net, size = costs(multipliers)
            noise = np.minimum(CANCELLED * size, _HIDDEN * dearest or math.inf)
            if (np.abs(cone.clip(net)) <= noise).all():
                break
        else:
            return None
        # What is left on the open sides is rounding. It is still charged, as far out as _FAR.
        lower = np.where(np.isinf(lower), np.minimum(x, upper) - _FAR * np.abs(x), lower)
        upper = np.where(np.isinf(upper), np.maximum(x, lower) + _FAR * np.abs(x), upper)
        box = polytope.recession(np.isinf(lower), np.isinf(upper))
        best = box.support(net, np.empty(0), lower, upper)[0]
        best += dot(multipliers.prices, polytope.limits)
        return self._dual(instance, multipliers, best, True)

    def _dual(
        self, instance: Instance, multipliers: Multipliers, best: float, proven: bool
    ) -> Dual:
        parts, x, polytope = [instance.constant, best], self._x, instance.polytope
        size = dot(np.abs(multipliers.prices), np.abs(polytope.limits))
        if not polytope.is_packing:
            size += dot(np.abs(multipliers.prices), abs(polytope.budgets) @ np.abs(x))
        if instance.cost is not None:
            size += dot(np.abs(instance.cost), np.abs(x))
        for term, dual in zip(instance.terms, multipliers.terms, strict=True):
            parts += [term.conjugate(dual), -dot(dual, term.rows.offset)]
            size += dot(term.rows.adjoint(sizes := np.abs(dual), np.abs), np.abs(x))
            size += float(np.abs(np.multiply(sizes, term.rows.offset, out=sizes), out=sizes).sum())
        size += sum(map(abs, parts))
        of_rows = iter(multipliers.terms[-1] if any(self._is_row) else ())
        amounts = [float(next(of_rows)) if is_row else 1.0 for is_row in self._is_row]
        error = ALLOWANCE * size
        for cut, amount, own in zip(self._cuts, amounts, self._errors, strict=True):
            if cut.multiplier is not None:
                error += amount * own
            elif instance.cost is not None:  # a proof of infeasibility leaves the objective out
                error += own + ALLOWANCE * abs(cut.constant)
        bound = math.fsum([*parts, error]) if size + error < math.inf else math.inf
        proven = proven and bound < math.inf
        return Dual(bound, proven, *multipliers, self._gains(amounts), size, error)


def is_empty(polytope: Polytope) -> bool:
    """Tell whether a certificate shows that no point of the box meets the budgets."""
    if polytope.is_empty():
        return True
    if polytope.limits.size < 2 or polytope.is_packing:
        return False
    # If there is no projection, its prices grow along the multipliers that prove so.
    x, prices = polytope.clip(np.zeros(polytope.lower.size)), np.zeros(polytope.limits.size)
    dearest = abs(polytope.budgets).max(axis=0).toarray().ravel()
    inverse_penalty = polytope.levelled(np.where(dearest > 0, dearest, 1.0)) ** -2
    with np.errstate(all="ignore"):
        if polytope.project(x, inverse_penalty, prices, np.empty(x.size), ROUNDING):
            return False
        multipliers = Multipliers(prices / np.abs(prices).max(), [])
        return Lagrangian(Instance(polytope), x, multipliers).proves_infeasible()


def _linearised(
    instance: Instance, multipliers: Multipliers, cuts: Sequence[Majorant]
) -> tuple[Instance, Multipliers]:
    """Return the instance with cuts in place of atoms: in its cost, or as one more term."""
    cost, constant = instance.cost, instance.constant
    for cut in cuts:
        if cut.multiplier is None:
            cost, constant = -cut.gain if cost is None else cost - cut.gain, constant + cut.constant
    linear = Instance(instance.polytope, cost, constant, instance.terms)
    if not (rows := [cut for cut in cuts if cut.multiplier is not None]):
        return linear, multipliers
    gain, amounts = ReducedCosts.before_prices(linear, multipliers.terms), []
    for cut in rows:  # an epigraph variable is free to improve, so its cut must take all its gain
        needed = 0.0 if cut.epigraph is None else gain[cut.epigraph] / -cut.gain[cut.epigraph]
        amounts.append(max(needed, cut.multiplier or 0.0))
    matrix = sp.vstack([sp.csr_array(-cut.gain[None]) for cut in rows], format="csr")
    affine = AffineMap(matrix, -np.array([cut.constant for cut in rows]))
    terms = [*instance.terms, LinearRows(affine, np.zeros(len(rows), dtype=bool))]
    duals = [*multipliers.terms, np.array(amounts)]
    return replace(linear, terms=terms), multipliers._replace(terms=duals)


def _box(polytope: Polytope, x: Floats) -> tuple[Floats, Floats]:
    """Return bounds that every feasible point meets, finite where the budgets allow."""
    lower, upper = polytope.lower, polytope.implied_upper
    if upper is not polytope.upper:
        # Out of the budgets' reach, these bounds leave every gain to a price, as duals must.
        beyond = 2 * upper - lower + (np.abs(x).mean() or 1.0)
        upper = np.where(np.isinf(polytope.upper), beyond, upper)
    return lower, upper


def _radius(x: Floats, is_open: Floats) -> Floats:
    """Return how far each entry of x may plausibly be from its optimal value."""
    sizes = np.abs(x)
    return sizes + (sizes[is_open].mean() if is_open.any() else 0) + 1e-3 * (sizes.mean() or 1.0)

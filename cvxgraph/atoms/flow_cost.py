"""What distances, transport costs and travel costs share: each sums the costs of unit flows."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.atoms import conic
from cvxgraph.atoms.base import SolvedAtom, in_domain
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.domains.checks import warn
from cvxgraph.domains.domain import Domain
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.stencil import Stencil, dual_norm
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.runtime.silence import ignoring_warnings

if TYPE_CHECKING:  # it imports numba
    from cvxgraph.backends.geodesic.gauges.base import Gauge

_VALUE_TOL, _VALUE_MAX_ITERS = 2e-5, 2000
_VALUE_GAP = 1e-3  # beyond it, a value comes with a warning
_TRUSTED = 1e3  # Clarabel errs by a share of the largest weight, so that may be this many values
_NAMED = 3  # places in a message

ConicForm = tuple[cp.Expression, list[cp.Constraint]]


class Commodity(ABC):
    """One unit of flow, with its ends and its kind of cost, but without the weights."""

    domain: Domain
    flow_norm: float
    power: float

    @property
    def is_empty(self) -> bool:
        """It ends where it starts."""
        return False

    @property
    def gauge(self) -> "Gauge":
        return gauge_on(self.domain, self.flow_norm, self.power)

    def stencil(self) -> Stencil:
        """Return the arcs whose slopes ``slopes`` gives."""
        return self.domain._stencil()

    @abstractmethod
    def placed(self, block: PotentialBlock, *, whole: bool) -> Any:
        """Return the ``ConnectedBlock`` that earns ``block.coefficient`` times its cost.

        The block's stencil is the domain's, and unless it is ``whole``, lacks some arcs.
        """

    @abstractmethod
    def journey(self, cut_off: Bools) -> str:
        """Name, in the user's labels, the ends of some flow that must enter these nodes."""

    @abstractmethod
    def slopes(self) -> tuple[cp.Expression, cp.Expression]:
        """Return the slopes of a new potential, and how far the unit rises on it."""

    def can_flow(self, stencil: Stencil) -> bool:
        """Tell whether these arcs of the domain can carry all of it."""
        block = PotentialBlock(
            stencil, AffineMap(None, np.zeros(stencil.num_groups)), gauge=self.gauge
        )
        return self.placed(block, whole=False).block is not None

    def forbidden(self, stencil: Stencil, least: Floats, most: Floats) -> Bools | None:
        """Return groups that are too dear to be used under any weights within these bounds."""
        from cvxgraph.backends.geodesic.model import forbidden

        if self.is_empty:
            return None
        found = forbidden.candidates(stencil, least, most)
        return next((groups for groups in found if self.can_flow(stencil.without(groups))), None)

    def unit_block(self, gauge: "Gauge", without: Bools | None = None) -> PotentialBlock | None:
        """Return the block of a unit flow, or None if no route exists."""
        stencil = self.domain._stencil()
        stencil = stencil if without is None else stencil.without(without)
        identity = AffineMap(None, np.zeros(stencil.num_groups))
        block = PotentialBlock(stencil, identity, gauge=gauge)
        return self.placed(block, whole=without is None).block


class FlowCost(SolvedAtom):
    """Its ``spec`` has a ``domain``. It is concave in the weights, which are its first argument."""

    _clarabel_limit = 4000  # entries; beyond it ADMM evaluates a cost that no sweep can

    def commodities(self) -> list[tuple[float, Commodity]]:
        """Return the unit flows that it sums, at least one, each after its positive factor."""
        raise NotImplementedError

    def gauge(self, commodity: Commodity) -> "Gauge":
        return commodity.gauge

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return idx == 0

    def unit_form(self, commodity: Commodity, weights: cp.Expression) -> ConicForm:
        slopes, rise = commodity.slopes()
        stencil = commodity.stencil()
        return within_weights(stencil, slopes, rise, weights, commodity.flow_norm, commodity.power)

    def _evaluate(self, value: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        if (unused := self.spec.domain._unused) is not None:
            value = np.array(value, dtype=float)
            value[unused] = self._placeholder()
        if np.isnan(value).any():
            return math.nan, None
        if (weights := self._in_domain(value)) is None:
            return -math.inf, None
        total, slope = 0.0, np.zeros(weights.size * gradient)
        for factor, commodity in self.commodities():
            cost, rates = self._unit_cost(commodity, weights, gradient)
            if cost == math.inf:
                return cost, None
            total += factor * cost
            slope += factor * rates if gradient and rates is not None else 0.0
        return total, slope if gradient else None

    def _unit_cost(
        self, commodity: Commodity, weights: Floats, gradient: bool
    ) -> tuple[float, Floats | None]:
        from cvxgraph.backends.geodesic import distance

        if commodity.is_empty:
            return 0.0, None
        if (block := commodity.unit_block(gauge := self.gauge(commodity))) is None:
            return math.inf, None
        if block.is_swept:
            return distance.by_sweep(block, weights, gradient=gradient)
        stencil = commodity.domain._stencil()
        unused = commodity.forbidden(stencil, weights, weights) if gauge.is_norm else None
        if unused is not None:
            block = commodity.unit_block(gauge, without=unused)
            assert block is not None
            weights = np.where(unused, 0, weights)

        found = None
        if unused is None and weights.size <= self._clarabel_limit:
            found = self._by_clarabel(commodity, weights)
        dearest = weights.max() ** gauge.degree / max(stencil.scale)
        if found is not None and dearest <= _TRUSTED * found[0]:
            return found
        lower, upper, slope = self._by_admm(block, weights)
        if upper - lower > _VALUE_GAP * upper or upper == math.inf:
            warn(
                f"the value of {self.title} is uncertain: a unit of its flow is proven to cost "
                f"between {max(lower, 0):.6g} and {upper:.6g}. If a huge weight stands for "
                '"forbidden", write np.inf instead'
            )
        if found is not None and lower <= found[0] <= upper:
            return found
        # Where the bounds stay apart, it is the potential that lags, not the flow.
        return (lower + upper) / 2 if upper - lower <= _VALUE_GAP * upper else upper, slope

    def _placeholder(self) -> Floats | float:
        """Return a weight within the domain, for the cells that have no data."""
        return 0.0

    def _in_domain(self, value: Floats) -> Floats | None:
        return in_domain(value)

    def _by_admm(self, block: PotentialBlock, weights: Floats) -> tuple[float, float, Floats]:
        from cvxgraph.backends.geodesic import distance

        return distance.by_admm(block, weights, _VALUE_TOL, _VALUE_MAX_ITERS)

    def _by_clarabel(self, commodity: Commodity, weights: Floats) -> tuple[float, Floats] | None:
        # The cost is homogeneous, so solve it at a scale that suits Clarabel's tolerances.
        unit = float(np.median(weights[weights > 0])) if weights.any() else 1.0
        w = cp.Variable(weights.size)
        value, constraints = self.unit_form(commodity, w)
        fixed = w == weights / unit
        problem = cp.Problem(cp.Maximize(value), [*constraints, fixed])
        try:
            with ignoring_warnings():  # an inaccurate answer is not used
                problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        except cp.SolverError:
            return None
        if problem.status != cp.OPTIMAL:
            return None
        gauge = self.gauge(commodity)
        slope = np.maximum(fixed.dual_value, gauge.floor)
        return unit**gauge.degree * max(float(problem.value), 0), unit ** (gauge.degree - 1) * slope


class DemandCost(FlowCost):
    """Its second argument says how much must be moved, and holds no variable."""


def gauge_on(domain: Domain, flow_norm: float, power: float = 1) -> "Gauge":
    from cvxgraph.backends.geodesic.gauges.congestion import power_of_norm
    from cvxgraph.backends.geodesic.gauges.elliptic import Elliptic

    has_diagonals = isinstance(domain, Grid) and domain.diagonals
    return Elliptic() if has_diagonals else power_of_norm(flow_norm, power)


def listed(domain: Domain, nodes: Ints) -> str:
    """Name the first few of these places."""
    names = " or ".join(repr(domain._place(node)) for node in nodes[:_NAMED].tolist())
    return names + f" or {nodes.size - _NAMED} more" * (nodes.size > _NAMED)


def within_weights(
    stencil: Stencil,
    slopes: cp.Expression,
    rise: cp.Expression,
    weights: cp.Expression,
    flow_norm: float,
    power: float,
) -> ConicForm:
    """Return the dual of a least-cost flow: the rise of a potential that the weights hold back."""
    norm = dual_norm(flow_norm)
    if power == 1:
        return rise, conic.norms_at_most(stencil, slopes, weights, norm)
    cost, constraints = conic.congestion(stencil, slopes, weights, norm, power)
    return rise - cost, constraints


def nothing(domain: cp.Constraint) -> ConicForm:
    """Return the form of a cost that is 0 throughout its domain."""
    zero = cp.Variable()
    return zero, [zero == 0, domain]


def cones(domain: Domain, flow_norm: float, power: float) -> int:
    """Return 0, 1 or 2 if a cost needs linear rows, second-order cones or power cones."""
    return int(power == 2 or conic.needs_soc(domain._widest, flow_norm)) if power in (1, 2) else 2

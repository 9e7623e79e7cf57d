"""A geodesic design problem as plain arrays, and what a back end returns for it.

maximise    constant - cost @ x + sum over fields of (supply @ phi - congestion)
            - sum over terms of g(A x + b)
subject to  x in the polytope,
            in each field: |gradient of phi| <= weights(x), and phi[link] = x[link]
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.report import Status
from cvxgraph.domains.stencil import Stencil, dual_norm
from cvxgraph.linalg.affine import AffineMap

if TYPE_CHECKING:
    from cvxgraph.backends.geodesic.terms import Term
    from cvxgraph.linalg.polytope import Polytope

NO_GROUND = -1  # only before a field is reduced


def _no_nodes() -> Ints:
    return np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class Field:
    """One potential. With its links as arcs from ``ground``, where it is 0, it is connected.

    Attributes
    ----------
    weights : from x to a weight for each group
    supply_nodes, supply : the objective's nonzero coefficients, without the ground's
    link_nodes, link_columns : nodes whose potential is an entry of x
    target : set if the field is a distance from the ground to this node, which alone has a
        supply or a link. A link then stands for the distance, congestion included.
    power, toll : with ``power`` > 1 the gradient has no limit, but costs ``toll`` times the
        conjugate of ``weight * |flow|**power``
    is_metric : ``weights`` gives a packed symmetric matrix W for each group, and the gradient g
        must satisfy ``outer(g, g) <= W``
    """

    stencil: Stencil
    weights: AffineMap
    ground: int = NO_GROUND
    supply_nodes: Ints = field(default_factory=_no_nodes)
    supply: Floats = field(default_factory=lambda: np.empty(0))
    link_nodes: Ints = field(default_factory=_no_nodes)
    link_columns: Ints = field(default_factory=_no_nodes)
    target: int | None = None
    flow_norm: float = 2
    power: float = 1
    toll: float = 1
    is_metric: bool = False

    @property
    def slope_norm(self) -> float:
        return dual_norm(self.flow_norm)

    @property
    def side(self) -> int:
        """The number of rows of a metric."""
        return self.stencil.num_arcs // self.stencil.num_groups

    @property
    def links_distance(self) -> bool:
        return self.target is not None and self.link_nodes.size > 0

    def weights_at(self, x: Floats) -> Floats:
        """Return the weights, clipped at zero. They may be x itself."""
        if self.is_metric:
            return self.weights(x)
        is_x = self.weights.matrix is None and not self.weights.offset.any()
        return x if is_x and x.min() >= 0 else np.maximum(self.weights(x), 0)

    def may_be_negative(self, polytope: "Polytope") -> Ints:
        """Return the weights that the box alone does not keep nonnegative.

        Only a weight that mixes several variables can be one.
        """
        matrix = self.weights.matrix
        if self.is_metric or matrix is None or not (mixed := np.diff(matrix.indptr) > 1).any():
            return _no_nodes()
        return np.flatnonzero(mixed & (self.weights.range(polytope.lower, polytope.upper)[0] < 0))


class Assessment(NamedTuple):
    """What part of a problem says of a point. It is feasible where ``excess`` <= 0.

    ``excess`` is convex in the point, and ``scale`` is the size to judge it by.
    """

    cost: float = 0.0
    excess: Floats = np.empty(0)
    scale: Floats = np.empty(0)


@dataclass(frozen=True)
class Instance:
    """``assess_compiled`` judges x by the user's own expressions behind the compiled rows.

    Those rows have helper variables, which an iterate satisfies only in the limit.
    """

    polytope: "Polytope"
    fields: list[Field]
    cost: Floats | None = None
    constant: float = 0.0
    terms: list["Term"] = field(default_factory=list)
    assess_compiled: Callable[[Floats], Assessment] | None = None

    @property
    def size(self) -> int:
        return self.polytope.lower.size

    @cached_property
    def is_open(self) -> bool:
        """A bound may stay infinite: there is more here than distances, a box and budgets."""
        plain = all(f.target is not None and not f.links_distance for f in self.fields)
        signed = any(f.is_metric or f.may_be_negative(self.polytope).size for f in self.fields)
        box = np.isfinite(self.polytope.lower) & np.isfinite(self.polytope.implied_upper)
        return bool(self.terms) or signed or not (plain and box.all())

    def layout(self) -> tuple[Any, ...]:
        """Return what two instances must share for one's state to suit the other."""
        fields = [
            (
                f.stencil.fingerprint(),
                f.ground,
                f.target,
                f.link_nodes.tobytes(),
                f.power,
                f.toll,
                f.is_metric,
            )
            for f in self.fields
        ]
        terms = [(type(term), term.rows.size) for term in self.terms]
        return self.size, self.polytope.equal.tobytes(), fields, terms


class Iterate(NamedTuple):
    """An approximate solution, with x in the polytope. Each list has an entry per field or term."""

    x: Floats
    prices: Floats
    potentials: list[Floats]
    flows: list[Floats]
    link_flows: list[Floats]
    weight_gains: list[Floats | None]
    term_duals: list[Floats]

    @classmethod
    def plain(cls, x: Floats, prices: Floats, potential: Floats, flow: Floats) -> "Iterate":
        """Return the iterate of one field with no links and no terms."""
        return cls(x, prices, [potential], [flow], [np.empty(0)], [None], [])


@dataclass(frozen=True)
class Point:
    """A design, with potentials that its weights allow. ``reward`` is what the fields earn."""

    x: Floats
    potentials: list[Floats]
    reward: float
    value: float
    excess: Floats
    scale: Floats

    @property
    def violation(self) -> float:
        """The largest relative excess."""
        broken = ~(self.excess <= 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            worst = float((self.excess[broken] / self.scale[broken]).max(initial=0.0))
        return math.inf if math.isnan(worst) or not math.isfinite(self.value) else worst


@dataclass(frozen=True)
class Dual:
    """Multipliers, and the upper bound that they give. Unless ``proven``, it is an estimate.

    ``noise`` is the rounding error of the bound. Under a metric, ``flow_costs`` are the constants
    that go with ``weight_gains``.
    """

    bound: float
    proven: bool
    prices: Floats
    flows: list[Floats]
    link_gains: list[Floats]
    weight_gains: list[Floats]
    term_duals: list[Floats]
    flow_costs: list[Floats | None]
    noise: float


@dataclass(frozen=True)
class Outcome:
    """``state`` is for the same back end to start its next solve from."""

    status: Status
    message: str
    lower: float = -math.inf
    upper: float = math.inf
    point: Point | None = None
    dual: Dual | None = None
    state: Any = None

    @classmethod
    def infeasible(cls, reason: str) -> "Outcome":
        return cls(Status.INFEASIBLE, f"infeasible: {reason}", -math.inf, -math.inf)

    @classmethod
    def unbounded(cls, reason: str) -> "Outcome":
        return cls(Status.UNBOUNDED, f"unbounded: {reason}", math.inf, math.inf)

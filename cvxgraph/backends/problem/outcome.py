"""What an offline back end returns: a point, multipliers, and the bounds that they prove."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.status import Reason, Status

PROVED = "optimal: the gap is proven to be within tol"


@dataclass(frozen=True)
class Point:
    """A design, with ``potentials`` that prove the ``reward`` which its atoms earn.

    ``size`` is that of the terms which ``value`` sums. Rounding may have put up to ``error`` in it.
    """

    x: Floats
    potentials: list[Floats]
    reward: float
    value: float
    excess: Floats
    scale: Floats
    size: float = 0.0
    error: float = 0.0

    @cached_property
    def violation(self) -> float:
        """The largest relative excess."""
        broken = ~(self.excess <= 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            worst = float((self.excess[broken] / self.scale[broken]).max(initial=0.0))
        return math.inf if math.isnan(worst) or not math.isfinite(self.value) else worst


@dataclass(frozen=True)
class Gains:
    """What each atom can earn at most: a linear function of its weights and epigraph variables.

    ``flow_costs`` are the constants that go with the gains, where a cost is not linear in them.
    """

    weights: list[Floats] = field(default_factory=list)
    epigraphs: list[Floats] = field(default_factory=list)
    flows: list[Floats] = field(default_factory=list)
    flow_costs: list[Floats | None] = field(default_factory=list)


@dataclass(frozen=True)
class Dual:
    """Multipliers, and the upper bound that they give. Unless ``proven``, it is an estimate.

    ``size`` is that of the terms which the bound sums, and ``error`` is the allowance for their
    rounding, which the bound includes.
    """

    bound: float
    proven: bool
    prices: Floats
    term_duals: list[Floats]
    gains: Gains
    size: float
    error: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """``state`` is for the same back end to start its next solve from.

    ``is_disconnected`` says that no feasible weights can connect one of the graphs.
    ``restated`` is the equivalent instance that was solved instead, if any, and its own outcome.
    """

    reason: Reason
    message: str
    lower: float = -math.inf
    upper: float = math.inf
    point: Point | None = None
    dual: Dual | None = None
    state: Any = None
    is_disconnected: bool = False
    restated: tuple[Any, "Outcome"] | None = None

    @property
    def status(self) -> Status:
        return self.reason.status

    @classmethod
    def infeasible(cls, cause: str) -> "Outcome":
        return cls(Reason.INFEASIBLE, f"infeasible: {cause}", -math.inf, -math.inf)

    @classmethod
    def unbounded(cls, cause: str) -> "Outcome":
        return cls(Reason.UNBOUNDED, f"unbounded: {cause}", math.inf, math.inf)

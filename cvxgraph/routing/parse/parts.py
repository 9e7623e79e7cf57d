"""The parts of a problem, and how messages name them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import cvxpy as cp

_LONGEST = 80


class Role(StrEnum):
    """What a part was recognised as, in the words that ``explain`` shows."""

    BOUNDS = "bounds"
    TIES = "ties"
    BUDGET = "budget"
    BUDGETS = "budgets"
    LINEAR_ROWS = "linear rows"
    NORM_BALL = "norm ball"
    NORM_COST = "norm cost"
    QUADRATIC_COST = "quadratic cost"
    LARGEST = "largest of several"
    CONVEX_COST = "convex cost"
    CONVEX_LIMIT = "convex limit"
    CONIC_ROWS = "conic rows"
    DISTANCE = "distance"
    TRANSPORT_COST = "transport cost"
    TRAVEL_COST = "travel cost"
    ARRIVAL_TIME = "arrival time"
    GRADIENT_CONE = "gradient cone"
    CONGESTION_COST = "congestion cost"
    SPECTRAL = "spectral quantity"
    CONSENSUS = "consensus"
    SHARED_LIMIT = "shared limit"


@dataclass(frozen=True, eq=False)
class Part:
    """A constraint or a term of the objective. ``item`` may be a rewritten copy of ``original``.

    ``number`` is the position in ``prob.constraints``.
    """

    item: Any
    number: int | None = None
    original: Any = None

    def __str__(self) -> str:
        text = brief(self.item if self.original is None else self.original)
        if self.number is not None:
            return f"constraint {self.number}, {text},"
        if isinstance(self.item, cp.Constraint):
            return f"the implied constraint {text}"
        return f"the objective's term {text}"

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this part in any complaint about data."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"bad data in {str(self).rstrip(',')}: {error}") from None


def brief(item: Any) -> str:
    """Return an expression or a constraint as one short line."""
    text = " ".join(str(item).split())
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 25]} ... {text[-20:]}"

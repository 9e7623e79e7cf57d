"""The options of ``method="online_primal_dual"``. They are checked against the problem later."""

from dataclasses import dataclass
from typing import Any

from cvxgraph.backends.options import Options


@dataclass(frozen=True, kw_only=True)
class OnlineOptions(Options):
    """``order`` lists the candidates as they arrive. The rest are those of OnlineFormation."""

    order: Any = None
    policy: str | None = None
    eta: float | None = None
    theta: float | str | None = None

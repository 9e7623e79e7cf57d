"""The options of consensus ADMM."""

import math
from dataclasses import dataclass
from typing import Any

from cvxgraph.backends.options import Options, real_option
from cvxgraph.domains.checks import is_integer, positive_number

_DEFAULT_LIMIT = 10_000


@dataclass(frozen=True, kw_only=True)
class ConsensusOptions(Options):
    """``rounds`` asks for exactly that many rounds, with no global sum between them."""

    tol: float = 1e-6
    design: Any = "tight"
    rho: float | None = None
    comm: Any = None
    rounds: int | None = None
    keep_iterates: bool = False

    @property
    def limit(self) -> int:
        return int(self.rounds or self.max_iters or _DEFAULT_LIMIT)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rho is not None:
            positive_number("rho", real_option("rho", self.rho))
        if self.rounds is None:
            return
        if not is_integer(self.rounds) or self.rounds < 1:
            raise ValueError(f"rounds must be a positive integer, not {self.rounds!r}")
        if self.rho is None:
            raise ValueError("rounds needs a fixed rho, because choosing one takes global sums")
        for name in ("max_iters", "time_limit", "callback"):
            if getattr(self, name) not in (None, math.inf):
                raise ValueError(
                    f"rounds cannot be combined with {name}, because stopping early takes a "
                    "global sum. Use max_iters in place of rounds"
                )

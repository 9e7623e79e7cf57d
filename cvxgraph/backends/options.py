"""The options that every solve method takes."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from cvxgraph.backends.report import Progress
from cvxgraph.domains.checks import flag, is_integer, positive_number


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checked options. ``max_iters=None`` leaves the limit to the method."""

    tol: float = 1e-3
    max_iters: int | None = None
    time_limit: float | None = None
    verbose: bool = False
    warm_start: bool = False
    callback: Callable[[Progress], Any] | None = None
    threads: int | None = None

    @classmethod
    def parse(cls, method: str, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"Did you mean {close[0]!r}? " if close else ""
                raise TypeError(
                    f"{method} has no option {name!r}. {hint}Its options are {', '.join(known)}."
                )
        return cls(**given)

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type is bool:
                flag(field.name, getattr(self, field.name))
        positive_number("tol", real_option("tol", self.tol))
        if self.max_iters is not None:
            count = real_option("max_iters", self.max_iters)
            if not (count >= 1 and count.is_integer()):
                raise ValueError(f"max_iters must be a positive integer, not {self.max_iters!r}")
        if self.time_limit is not None and not real_option("time_limit", self.time_limit) >= 0:
            raise ValueError(f"time_limit must be 0 seconds or more, not {self.time_limit!r}")
        if self.time_limit == math.inf:
            object.__setattr__(self, "time_limit", None)
        if self.threads is not None and not (is_integer(self.threads) and self.threads >= 1):
            raise ValueError(f"threads must be a positive integer, not {self.threads!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, but it is {self.callback!r}")


@dataclass(frozen=True, kw_only=True)
class RankOptions(Options):
    """Those of a method that the ranks of an mpi4py communicator can share."""

    comm: Any = None


@dataclass(frozen=True, kw_only=True)
class SeededOptions(Options):
    """Those of a method that draws at random."""

    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_integer(self.seed) or self.seed < 0:
            raise ValueError(f"seed must be a nonnegative integer, not {self.seed!r}")


@dataclass(frozen=True, kw_only=True)
class SearchOptions(SeededOptions):
    """Those of a method that chooses integers."""

    exact: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.exact, bool | np.bool_):
            raise TypeError(f"exact must be True or False, but it is {self.exact!r}")


def real_option(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, but it is {value!r}")
    return float(value)

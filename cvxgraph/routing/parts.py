"""The parts of a problem, and how messages name them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

_LONGEST = 80


@dataclass
class Part:
    """A constraint or a term of the objective, with the ``role`` that it was found to play.

    ``number`` is the position in ``prob.constraints``. ``item`` may be a rewritten copy.
    """

    item: Any
    number: int | None = None
    original: Any = None
    role: str = "bounds"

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

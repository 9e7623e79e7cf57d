"""What a rule makes of a cost or a constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends import terms
from cvxgraph.routing.parse.forms import Form


class Match(NamedTuple):
    """``term`` is None for a constraint that needs none.

    For a constraint, ``multiplier`` maps the duals of the term's rows to those of the form's
    entries. A term ``is_monotone`` if lowering one of its rows never hurts.

    The rest is affine: ``rows`` that are at most zero, with the entry behind each, forms that a
    ``domain`` keeps nonnegative, and a further ``cost``.
    """

    term: terms.Term | None
    multiplier: Callable[[Floats], Any] | None = None
    is_monotone: bool = False
    rows: tuple[Form, Ints] | None = None
    domain: tuple[Form, ...] = ()
    cost: Form | None = None

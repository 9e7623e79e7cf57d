"""What travels back up through the reductions."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.routing.parse.parts import Part
from cvxgraph.routing.parse.problem import Rows

# Some entries of a constraint, and their multipliers. None hands over an array for all of them.
Share = tuple[Part, Ints | slice | None, Any]


class Solution(NamedTuple):
    """A point, or multipliers, or both.

    ``gain`` is the negated reduced cost of each of the user's columns: what the multipliers in
    ``shares`` leave for the other constraints to balance. ``row_duals`` are the back end's, of the
    budgets and then of the other rows.
    """

    x: Floats | None = None
    gain: Floats | None = None
    shares: tuple[Share, ...] = ()
    row_duals: Floats | None = None


def unchanged(solution: Solution, record: None) -> Solution:
    """Invert a reduction that moves no column, and removes only rows whose multiplier is 0."""
    return solution


def by_block(blocks: Sequence[Rows], values: Floats) -> Iterator[tuple[Rows, Floats]]:
    ends = np.cumsum([rows.affine.size for rows in blocks], dtype=int)
    return zip(blocks, np.split(values, ends), strict=False)

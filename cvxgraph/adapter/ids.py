"""Keeping cvxpy's ids unique after unpickling. ``tests/atoms/test_ids.py`` pins this.

cvxpy tells variables apart by a number from a counter that starts afresh in each process. A new
variable, such as one that a solve adds, could so be mistaken for an unpickled one.
"""

from typing import Any

from cvxpy.lin_ops.lin_utils import ID_COUNTER

_NEXT_ID = "_next_id"
_UNRECORDED = 2**24  # ids that an older pickle may have used after its atom's; C ints have room


class ReservesIds:
    """A pickle of this object carries the counter, and opening it moves the counter past that."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), _NEXT_ID: ID_COUNTER.count}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        next_id = vars(self).pop(_NEXT_ID, state["id"] + _UNRECORDED)
        ID_COUNTER.count = max(ID_COUNTER.count, next_id)

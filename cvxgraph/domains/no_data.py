"""Telling a code for no data from a number, in the cells that a mask leaves out.

A budget over all cells counts the numbers under the mask, so they cannot all be dropped. A code
is what could not be such a number, given those in the open cells.
"""

import numpy as np

from cvxgraph._typing import Bools, Floats

_LARGE = 2.147e9  # the largest int32, however it was rounded; other large codes are 1e20, 3.4e38
_FAR = 99  # the least size of a code such as -99, -9999 or -32768


def no_data(values: Floats, unused: Bools) -> Bools:
    """Mark the ``unused`` entries that hold NaN, an infinity, or a code such as -9999 or 3.4e38."""
    hidden, rest = values[unused], values[~unused]
    rest = rest[np.isfinite(rest)]
    low, high = rest.min(initial=0), rest.max(initial=0)
    size, usual = np.abs(hidden), max(high, -low)
    codes = ~np.isfinite(hidden) | ((size >= _LARGE) & (size > 1e6 * usual))
    if low == 0 < high:
        is_repeated = hidden.size > 1 and (hidden == hidden[0]).all()
        codes |= (hidden < 0) & ((size >= _FAR) | (hidden == hidden.round()) | is_repeated)
    else:
        codes |= hidden <= -max(_FAR, 10 * usual)
        codes |= (low < 0 == high) & (hidden >= _FAR)  # a negative code, negated with its raster
    marked = np.zeros(values.shape, dtype=bool)
    marked[unused] = codes
    return marked

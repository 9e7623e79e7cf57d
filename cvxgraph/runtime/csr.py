"""Products with a CSR matrix that form no other matrix.

SciPy takes longer to check the arrays of a small transpose than to multiply by it. For a large
matrix, the absolute values or the squares of the entries would take as much memory again.
"""

from functools import partial

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.runtime.jit import kernel, lean

_Rows = tuple[Ints, Ints, Floats]


@partial(kernel, _nrt=False, fastmath=False)  # fused products would not cancel exactly
def add_product(rows: _Rows, power: int, is_transposed: bool, x: Floats, out: Floats) -> None:
    """Take the entries as they are if ``power`` is 0, and else that power of their sizes."""
    start, column, value = rows
    for row in range(start.size - 1):
        total = 0.0
        for entry in range(start[row], start[row + 1]):
            a = value[entry]
            a = a * a if power == 2 else abs(a) if power == 1 else a
            if is_transposed:
                out[column[entry]] += a * x[row]
            else:
                total += a * x[column[entry]]
        if not is_transposed:
            out[row] += total


@lean
def add_gram(rows: _Rows, weights: Floats, band: Floats) -> None:
    """Add entry (i + k, i) of ``rows.T @ diag(weights) @ rows`` to ``band[i, k]``.

    The columns of each row must rise.
    """
    start, column, value = rows
    for row in range(weights.size):
        for entry in range(start[row], start[row + 1]):
            i, a = column[entry], weights[row] * value[entry]
            for other in range(entry, start[row + 1]):
                band[i, np.uint64(column[other] - i)] += a * value[other]

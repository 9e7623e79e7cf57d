"""What a field's weights ask of the columns: that they be nonnegative, and be real data."""

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.domains.checks import first_entry
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.geodesic.find import Found

_OUTLIER = 100  # times the typical size: no deliberate lower bound lies so far below the rest


def check_data(found: Found, weights: AffineMap, least: Floats, most: Floats) -> None:
    """Refuse negative weights, given the least and the most that their bounds allow.

    A negative lower bound is harmless in itself, as in ``w >= w0 - 1``. But one value that
    stands out among nonnegative ones marks cells without data.
    """
    if not np.isfinite(weights.offset).all():
        bad = ~np.isfinite(weights.offset)
        _refuse(found, "weight", weights.offset, bad, "finite")
    if (bad := most < -1e-12 * np.abs(most[np.isfinite(most)]).max(initial=0)).any():
        _refuse(found, "upper bound of weight", most, bad, "nonnegative")

    bad = (least < 0) & np.isfinite(least)
    if found.domain._unused is not None:
        bad &= ~found.domain._unused.ravel() | (weights.offset != 0)
    if weights.matrix is not None:
        bad &= (np.diff(weights.matrix.indptr) < 2) | (weights.offset < 0)
    if bad.any() and (least >= 0).any():
        typical = np.median(np.abs(least[np.isfinite(least)]))
        if np.ptp(least[bad]) == 0 or -least[bad].min() > _OUTLIER * typical > 0:
            _refuse(
                found,
                "lower bound of weight",
                least,
                bad & (least == least[bad].min()),
                "nonnegative",
            )


def _refuse(found: Found, name: str, values: Floats, bad: Bools, needed: str) -> None:
    shape = found.domain._weight_shape
    entry = first_entry(name, values.reshape(shape), bad.reshape(shape))
    hint = " Set no-data cells to 0, and mark them with Grid(mask=...)." if len(shape) > 1 else ""
    raise ValueError(f"the {entry}, but weights must be {needed}.{hint}")

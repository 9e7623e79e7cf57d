"""Whether a vector lies in a product of cones, when each entry has an error of its own.

The distance to the cone cannot tell: (-40, 1, 0) is 4e-18 from the exponential cone, but no
relative change of its entries puts it inside. So each cone's own inequality is evaluated.
"""

import numpy as np
from scipy.special import rel_entr

from cvxgraph._typing import Floats
from cvxgraph.linalg.symmetric import unpack
from cvxgraph.projections.cones import ConeProduct


def in_cones(cones: ConeProduct, point: Floats, error: Floats, *, dual: bool = False) -> bool:
    """Tell whether ``point``, give or take ``error``, is in the cones, or in their duals."""
    if not np.isfinite(point).all():
        return False
    point = np.where(np.abs(point) <= error, 0.0, point)
    error = error * (point != 0)
    high, small = point + error, np.abs(point) - error
    start = cones.zero + cones.nonneg
    holds = [dual or not point[: cones.zero].any(), (point[cones.zero : start] >= 0).all()]
    for size in cones.soc:
        holds.append(np.linalg.norm(small[start + 1 : start + size]) <= high[start])
        start += size
    for side in cones.psd:
        block = slice(start, start := start + side * (side + 1) // 2)
        holds.append(_is_semidefinite(*unpack(np.array([point[block], error[block]]), side)))

    block = slice(start, start := start + 3 * cones.exp)
    (x, y, _), (dx, dy, _), (_, _, z) = (v[block].reshape(-1, 3).T for v in (point, error, high))
    x, y = (x - y - dx - dy, -x) if dual else (x - dx, y)
    holds.append((x + rel_entr(y, z) <= 0).all())

    share, (x, y, _) = np.array(cones.power), high[start:].reshape(-1, 3).T
    x, y = (x / share, y / (1 - share)) if dual else (x, y)
    holds.append((np.minimum(x, y) >= 0).all())
    holds.append((np.abs(x) ** share * np.abs(y) ** (1 - share) >= small[start + 2 :: 3]).all())
    return all(holds)


def _is_semidefinite(matrix: Floats, error: Floats) -> bool:
    used = matrix.diagonal() > 0
    if matrix[~used].any() or not used.any():
        return not matrix.any()
    roots = np.sqrt(matrix.diagonal()[used])
    matrix, error = (m[np.ix_(used, used)] / np.outer(roots, roots) for m in (matrix, error))
    return bool(np.linalg.eigvalsh(matrix)[0] >= -error.sum(axis=1).max())

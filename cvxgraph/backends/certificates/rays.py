"""Proofs of unboundedness.

From a feasible point, the objective grows without limit along a direction d if

    d lies in the recession cone of the box, of the budgets and of every constraint, and
    the atoms' rate of growth along d exceeds that of the costs.

Each atom is concave and rises with its weights, so it grows at least as it does from zero weights.
Directions are guessed from the drift of the iterates, and then checked.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.terms import Assessment, LinearRows
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.runtime.highs import linprog

_MARGIN = 1e-9  # of the rates that make up a gain
_DRIFTING = 0.01  # of the largest drift
_LARGEST_PROGRAM = 100_000  # entries; beyond this, straightening a direction is not worth its time


class Growth(NamedTuple):
    """The atoms' reward gains at least ``rate`` a step. If it ``diverges``, it has no limit even
    where that rate is zero, like a logarithm.
    """

    rate: float
    diverges: bool = False


def find_ray(
    instance: Instance, x: Floats, drift: Floats, growth: Callable[[Floats], Growth | None]
) -> bool:
    """Tell whether some direction near ``drift`` is proven to improve x without limit.

    ``growth`` sets a direction's epigraph variables to their atoms' rates. It returns None if the
    direction leaves an atom's domain.
    """
    polytope = instance.polytope
    cone = polytope.recession(np.isinf(polytope.lower), np.isinf(polytope.implied_upper))
    for direction in _candidates(instance, cone.clip(drift)):
        direction = cone.clip(direction)
        if (atoms := growth(direction)) is None:
            continue
        if ((direction >= cone.lower) & (direction <= cone.upper)).all() and _improves(
            instance, x, direction, atoms
        ):
            return True
    return False


def _improves(instance: Instance, x: Floats, direction: Floats, atoms: Growth) -> bool:
    parts = [term.recession(direction) for term in (_budgets(instance), *instance.terms)]
    cost = instance.own_cost
    if instance.compiled is not None:
        parts.append(instance.compiled.recession(x, direction))
    if cost is not None:
        parts.append(Assessment(dot(cost, direction)))
    if not all((part.excess <= ROUNDING * part.scale).all() for part in parts):
        return False
    gain = atoms.rate - sum(part.cost for part in parts)
    size = abs(atoms.rate) + sum(abs(part.cost) for part in parts)
    size += 0.0 if cost is None else dot(np.abs(cost), np.abs(direction))
    diverges = atoms.diverges or any(term.diverges(direction) for term in instance.terms)
    return gain > _MARGIN * size or (diverges and gain >= _MARGIN * size)


def _budgets(instance: Instance) -> LinearRows:
    polytope = instance.polytope
    return LinearRows(AffineMap(polytope.budgets, -polytope.limits), polytope.equal)


def _candidates(instance: Instance, drift: Floats) -> Iterator[Floats]:
    if not 0 < (largest := np.abs(drift).max()) < np.inf:
        return
    drift = drift / largest
    yield drift
    # Columns that only settle add a little drift, which any limit on them forbids.
    drifting = np.abs(drift) > _DRIFTING
    yield drift * drifting
    # The same rise in every column keeps any limit on their differences exactly.
    yield np.sign(drift) * drifting
    if (straight := _straightened(instance, drift)) is not None:
        yield straight


def _straightened(instance: Instance, drift: Floats) -> Floats | None:
    """Shrink the entries of the drift, as little as the linear rows' recession cones allow."""
    terms = [t for t in (_budgets(instance), *instance.terms) if isinstance(t, LinearRows)]
    rows = sp.csr_array(sp.vstack([term.rows.sparse for term in terms]) @ sp.diags_array(drift))
    equal = np.concatenate([term.equal for term in terms])
    sizes = abs(rows).sum(axis=1)
    excess = rows.sum(axis=1)
    is_near = np.where(equal, np.abs(excess), excess) <= 0.1 * sizes
    if not 0 < rows.nnz <= _LARGEST_PROGRAM or is_near.mean() < 0.5:
        return None
    rows = sp.csr_array(sp.diags_array(1 / np.where(sizes > 0, sizes, 1)) @ rows)
    limits = rows[~equal], np.zeros((~equal).sum()), rows[equal], np.zeros(equal.sum())
    shares = linprog(-np.abs(drift), *limits, bounds=(0, 1), options={"maxiter": 10_000}).x
    return None if shares is None or not shares.any() else shares * drift

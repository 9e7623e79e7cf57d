"""A spectral design as cones, for the interior point method that finishes what gradients cannot.

Each Laplacian is taken in an orthonormal basis of the vectors that sum to zero, where it is
positive definite, and has the same nonzero eigenvalues.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.interior.lifting import Lifting
from cvxgraph.backends.interior.path import Solution
from cvxgraph.backends.interior.program import Linear
from cvxgraph.backends.shared import scaling
from cvxgraph.backends.shared.loop import Loop, Stage, require_finite
from cvxgraph.backends.spectral.bounds import Multipliers
from cvxgraph.backends.spectral.instance import Design, Quantity
from cvxgraph.backends.spectral.oracle import Cut
from cvxgraph.linalg.symmetric import pack, unpack

# The Newton system's factor has an entry for each edge and each entry of a Laplacian.
_STEPS, _ENTRIES_PER_STEP, _MOST_ENTRIES = 300, 1000, 2e7


def cost(design: Design) -> float:
    """Return the work of the finish in gradient steps, or infinity if it is out of reach."""
    entries = sum(q.size**2 / 2 * max(q.tail.size, q.size) for q in design.quantities)
    return _STEPS + entries / _ENTRIES_PER_STEP if entries <= _MOST_ENTRIES else math.inf


def stage(
    design: Design,
    loop: Loop,
    x: Floats,
    judge: Callable[[Floats, list[Cut], Multipliers], None],
) -> Stage:
    """``x`` is a plausible point, links included."""
    lifting = Lifting(design.rest, scaling.magnitudes(design.rest, x))
    inputs = [_add_quantity(lifting, quantity) for quantity in design.quantities]

    def offer(solution: Solution) -> None:
        require_finite(solution.point, solution.duals)
        cuts, amounts = [], []
        for quantity, (matrix, level) in zip(design.quantities, inputs, strict=True):
            amounts.append(max(-lifting.multiplier(level, solution.duals)[0], 1e-300))
            cuts.append(_cut(quantity, lifting.multiplier(matrix, solution.duals) / amounts[-1]))
        links = np.where([quantity.link is None for quantity in design.quantities], 0.0, amounts)
        judge(lifting.design(solution), cuts, Multipliers(*lifting.multipliers(solution), links))

    yield from lifting.follow(loop, offer)


def _edges(quantity: Quantity) -> Floats:
    basis = scipy.linalg.helmert(quantity.size).T
    return basis[quantity.head] - basis[quantity.tail]


def _add_quantity(lifting: Lifting, quantity: Quantity) -> tuple[Linear, Linear]:
    """Return the inputs for the Laplacian, and for a level that its utility must reach."""
    edges, side = _edges(quantity), quantity.size - 1
    weights = lifting.of_x(quantity.weights)
    outer = sp.csr_array(pack(edges[:, :, None] * edges[:, None, :]).T)
    matrix = lifting.input(weights.mapped(outer))
    degree = 2 * float(lifting.sizes(weights).sum()) / side or 1.0
    if quantity.link is None:
        typical = float(quantity.function.of_eigenvalues(np.full(side, degree)))
        level = lifting.unknown(np.full(1, quantity.function.elasticity(typical, quantity.size)))
        lifting.reward(quantity.coefficient * level)
    else:
        level = quantity.function.sign * lifting.x[[quantity.link]]
    level = lifting.input(level)
    barrier, rows = quantity.function.cone(matrix, level, degree, side)
    lifting.spectral(barrier, *rows)
    return matrix, level


def _cut(quantity: Quantity, dual: Floats) -> Cut:
    """Return the cut whose slope is <Y, L>. Its offset is the conjugate of the utility at Y."""
    values, vectors = np.linalg.eigh(unpack(dual, quantity.size - 1).reshape(quantity.size - 1, -1))
    values = np.maximum(values, 1e-16 * np.abs(values).max())
    scale, offset = quantity.function.bound(values)
    return Cut(scale * (np.square(_edges(quantity) @ vectors) @ values), offset)

"""A spectral design as cones, for the interior point method that finishes what gradients cannot.

Each Laplacian is taken in an orthonormal basis of the vectors that sum to zero, where it is
positive definite, and has the same nonzero eigenvalues.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.interior import Solution
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.problem import scaling
from cvxgraph.backends.spectral.bounds.bounds import SpectralDuals
from cvxgraph.backends.spectral.engines import circuit_cones
from cvxgraph.backends.spectral.engines.lifted import Lifted, add_level
from cvxgraph.backends.spectral.model.functions import PairResistance, SpectralFunction
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.linalg.symmetric import pack, unpack

# The Newton system's factor has an entry for each edge and each entry of a Laplacian.
_STEPS, _ENTRIES_PER_STEP, _MOST_ENTRIES = 300, 1000, 2e7


def cost(instance: SpectralInstance) -> float:
    """Return the work of the finish in gradient steps, or infinity if it is out of reach."""
    dense = [q for q in instance.spectral_terms if isinstance(q.function, SpectralFunction)]
    entries = sum(q.size**2 / 2 * max(q.tail.size, q.size) for q in dense)
    if entries > _MOST_ENTRIES:
        return math.inf
    circuits = [q for q in instance.spectral_terms if isinstance(q.function, PairResistance)]
    return _STEPS + entries / _ENTRIES_PER_STEP + circuit_cones.cost(circuits)


def stage(
    instance: SpectralInstance,
    loop: Loop,
    x: Floats,
    judge: Callable[[Floats, list[Cut], SpectralDuals], None],
) -> Stage:
    """``x`` is a plausible point, links included."""
    lifting = Lifting(instance.rest, scaling.magnitudes(instance.rest, x))
    lifted = [
        _CONES.get(type(q.function), _add_spectrum)(lifting, q, x) for q in instance.spectral_terms
    ]

    def offer(solution: Solution) -> None:
        require_finite(solution.point, solution.duals)
        cuts, amounts = [], []
        for term, (argument, level, cut) in zip(instance.spectral_terms, lifted, strict=True):
            if level is None:
                amounts.append(term.coefficient)
            else:
                amounts.append(max(-lifting.multiplier(level, solution.duals)[0], 1e-300))
            cuts.append(cut(lifting.multiplier(argument, solution.duals) / amounts[-1]))
        epigraphs = np.where(
            [term.epigraph is None for term in instance.spectral_terms], 0.0, amounts
        )
        judge(
            lifting.design(solution),
            cuts,
            SpectralDuals(*lifting.multipliers(solution), epigraphs),
        )

    yield from lifting.follow(loop, offer)


def _edges(term: SpectralTerm) -> Floats:
    basis = scipy.linalg.helmert(term.size).T
    return basis[term.head] - basis[term.tail]


def _add_spectrum(lifting: Lifting, term: SpectralTerm, x: Floats) -> Lifted:
    assert isinstance(term.function, SpectralFunction)
    edges, side = _edges(term), term.size - 1
    weights = lifting.of_x(term.weights)
    outer = sp.csr_array(pack(edges[:, :, None] * edges[:, None, :]).T)
    matrix = lifting.input(weights.mapped(outer))
    degree = 2 * float(lifting.sizes(weights).sum()) / side or 1.0
    typical = float(term.function.of_eigenvalues(np.full(side, degree)))
    level = add_level(lifting, term, typical)
    term.function.add_cones(lifting, matrix, level, degree, side)
    return Lifted(matrix, level, partial(_cut, term))


def _cut(term: SpectralTerm, dual: Floats) -> Cut:
    """Return the cut whose slope is <Y, L>. Its offset is the conjugate of the utility at Y."""
    assert isinstance(term.function, SpectralFunction)
    values, vectors = np.linalg.eigh(unpack(dual, term.size - 1).reshape(term.size - 1, -1))
    values = term.function.nearest_dual(values)
    scale, offset = term.function.bound(values)
    slope = scale * (np.square(_edges(term) @ vectors) @ values)
    if not term.function.is_signed:
        return Cut(slope, offset)
    nodes = scipy.linalg.helmert(term.size).T @ vectors
    return Cut(slope, offset, lambda: (scale * values * nodes) @ nodes.T)


_CONES: dict[type, Callable[[Lifting, SpectralTerm, Floats], Lifted]] = {
    PairResistance: circuit_cones.add
}

"""A spectral instance as a cone program, for the general interior point method.

Each Laplacian is taken in an orthonormal basis without its null vector, where it is positive
definite, and has the same nonzero eigenvalues.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.cones.program import Affine
from cvxgraph.backends.engines.interior import Solution
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.problem import scaling
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals
from cvxgraph.backends.spectral.engines.base import Start
from cvxgraph.backends.spectral.model.functions import PairResistance, SpectralFunction
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles import pricing
from cvxgraph.backends.spectral.oracles.circuit import CircuitOracle
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.domains.memory import memory_limit
from cvxgraph.domains.resistors import SOURCE, Shorted, supplies
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.laplacian import Pattern
from cvxgraph.linalg.symmetric import pack, unpack


@dataclass(frozen=True)
class Tuning:
    """A lower forecast of the cost ends the first-order steps sooner."""

    least_steps: float = 300  # the cost of the smallest problem, in gradient steps
    entries_per_step: float = 1000  # of the Newton system's factor
    steps_per_fill: float = 3  # of a resistor network's factor, for each edge
    most_entries: float = 2e7  # these two keep the factor within memory
    bytes_per_edge: float = 10_000


TUNING = Tuning()


def cost(instance: SpectralInstance) -> float:
    """Return the work in gradient steps, or infinity if it is out of reach."""
    dense = [q for q in instance.spectral_terms if isinstance(q.function, SpectralFunction)]
    circuits = [q for q in instance.spectral_terms if isinstance(q.function, PairResistance)]
    flows = [_terminals(q) - 1 for q in circuits]
    # The Newton system's factor has an entry for each edge and each entry of a Laplacian.
    entries = sum(q.size**2 / 2 * max(q.tail.size, q.size) for q in dense)
    edges = sum(count * q.tail.size for count, q in zip(flows, circuits, strict=True))
    if entries > TUNING.most_entries or TUNING.bytes_per_edge * edges > memory_limit():
        return math.inf
    try:
        works = [Pattern(q.size, q.tail.astype(int), q.head.astype(int)).work for q in circuits]
    except MemoryError:
        return math.inf
    fill = sum(flows) ** 2 * float(np.dot(flows, works)) / edges if edges else 0.0
    return TUNING.least_steps + entries / TUNING.entries_per_step + TUNING.steps_per_fill * fill


def _terminals(term: SpectralTerm) -> int:
    assert isinstance(term.function, PairResistance)
    return term.function.terminals


def stage(instance: SpectralInstance, loop: Loop, start: Start) -> Stage:
    x = start.certifier.incumbent.complete(start.centre.copy(), []).x  # with its epigraph variables
    terms = instance.spectral_terms
    lifting = Lifting(instance.rest, scaling.magnitudes(instance.rest, x))
    lifted = [_CONES.get(type(term.function), _add_spectrum)(lifting, term, x) for term in terms]

    def offer(solution: Solution) -> None:
        require_finite(solution.point, solution.duals)
        cuts, amounts = [], instance.coefficients.astype(float)
        for index, (argument, level, cut) in enumerate(lifted):
            if level is not None:
                amounts[index] = -lifting.multiplier(level, solution.duals)[0]
            # That of a slack term may fall just below zero. Its cut is valid at any scale.
            scale = abs(amounts[index]) or 1.0
            cuts.append(cut(lifting.multiplier(argument, solution.duals) / scale))
        epigraphs = np.where(instance.has_epigraph, np.maximum(amounts, 0.0), 0.0)
        duals = SpectralDuals(*lifting.multipliers(solution), epigraphs)
        start.certifier.certify(lifting.design(solution), cuts, duals)

    yield from lifting.follow(loop, offer)


class Lifted(NamedTuple):
    """A spectral term as cones. ``cut`` takes the ratio of the two inputs' multipliers.

    There is no ``level`` if the objective holds the term's value directly.
    """

    argument: Affine
    level: Affine | None
    cut: Callable[[Floats], Cut]


def _add_level(lifting: Lifting, term: SpectralTerm, typical: float) -> Affine:
    """Return the input for a level that the term, which is about ``typical``, must reach."""
    if term.epigraph is not None:
        return lifting.input(term.function.sign * lifting.x[[term.epigraph]])
    level = lifting.unknown(np.full(1, term.function.elasticity(typical, term.size)))
    lifting.reward(term.coefficient * level)
    return lifting.input(level)


def _add_spectrum(lifting: Lifting, term: SpectralTerm, x: Floats) -> Lifted:
    assert isinstance(term.function, SpectralFunction)
    edges, side = term.nodes.edges(term.tail, term.head), term.size - 1
    weights = lifting.of_x(term.weights)
    outer = sp.csr_array(pack(edges[:, :, None] * edges[:, None, :]).T)
    matrix = lifting.input(weights.mapped(outer))
    degree = float(lifting.sizes(weights) @ np.square(edges).sum(axis=1)) / side or 1.0
    typical = float(term.function.of_eigenvalues(np.full(side, degree)))
    level = _add_level(lifting, term, typical)
    term.function.add_cones(lifting, matrix, level, degree, side)
    return Lifted(matrix, level, partial(_cut, term))


def _cut(term: SpectralTerm, dual: Floats) -> Cut:
    """Return the cut whose slope is <Y, L>. Its offset is the conjugate of the function at Y."""
    assert isinstance(term.function, SpectralFunction)
    values, vectors = np.linalg.eigh(unpack(dual, term.size - 1).reshape(term.size - 1, -1))
    values = term.function.nearest_dual(values)
    scale, offset = term.function.bound(values)
    nodes = term.nodes.lifted(vectors)
    slope = scale * (np.square(nodes[term.head] - nodes[term.tail]) @ values)
    return Cut(slope, offset, lambda: (scale * values * nodes) @ nodes.T)


def _add_resistance(lifting: Lifting, term: SpectralTerm, x: Floats) -> Lifted:
    """State Thomson's principle, for terminals that are joined at x:

        sum of powers <= -level,   current^2 <= power * conductance on each edge,   a unit flow.

    The multipliers of the flow's balances are a potential, which gives a cut. More than two
    terminals take a flow for each of their supplies.
    """
    weights, at_x = lifting.of_x(term.weights), term.weights_at(x)
    # An edge that is fixed at zero would leave its cone no interior.
    edges = np.flatnonzero(lifting.sizes(weights) > 0)
    terminals = np.arange(_terminals(term))[:, None]
    network = Shorted.of(term.size, term.tail[edges], term.head[edges], *terminals)
    supply = np.atleast_2d(supplies(len(terminals), network.size))
    weights = weights[np.tile(edges[network.kept], len(supply))]

    resistance = -CircuitOracle(term, None).at(at_x, gradient=False)[0]
    sizes = lifting.sizes(weights)
    share = np.full(sizes.size, resistance / sizes.size)
    current, power = lifting.unknown(np.sqrt(share * sizes)), lifting.unknown(share)
    lifting.perspective(barriers.SQUARE, power, weights, current)
    level = None
    if term.epigraph is None:  # a level that only this wide row held would have no pivot
        lifting.reward(-term.coefficient * power)
    else:
        level = _add_level(lifting, term, -resistance)
        lifting.nonnegative(-1.0 * level - power.sums())
    inner = np.arange(network.size) != SOURCE
    divergence = Stencil(network.size, network.tail, network.head).matrix().T.tocsr()[inner]
    arriving = lifting.input(
        current.mapped(sp.block_diag([divergence] * len(supply), format="csr"))
    )
    lifting.zero(arriving + supply[:, inner].ravel())

    def cut(dual: Floats) -> Cut:
        potentials = np.insert(dual.reshape(len(supply), -1) / 2, SOURCE, 0, axis=1)
        offset = -2 * abs(float((supply * potentials).sum()))
        at_pairs = pricing.of_potentials(1.0, potentials[:, network.node])
        return Cut(at_pairs(term.tail, term.head), offset, at_pairs=at_pairs)

    return Lifted(arriving, level, cut)


_CONES: dict[type, Callable[..., Lifted]] = {PairResistance: _add_resistance}

"""An effective resistance as cones, by Thomson's principle:

    sum of powers <= -level,   current^2 <= power * conductance on each edge,   a unit flow.

The multipliers of the flow's balances are a potential, which gives a cut.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.spectral.engines.lifted import Lifted, add_level
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles.circuit_oracle import CircuitOracle
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.domains.memory import memory_limit
from cvxgraph.domains.resistors import SOURCE, TARGET, Shorted
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.laplacian import Pattern

_BYTES_PER_EDGE, _STEPS_PER_FILL = 10_000, 3


def cost(spectral_terms: list[SpectralTerm]) -> float:
    """Return the work that they add to the finish, in gradient steps."""
    if not (edges := sum(q.tail.size for q in spectral_terms)):
        return 0.0
    if _BYTES_PER_EDGE * edges > memory_limit():
        return math.inf
    try:
        work = sum(
            Pattern(q.size, q.tail.astype(int), q.head.astype(int)).work for q in spectral_terms
        )
    except MemoryError:
        return math.inf
    return _STEPS_PER_FILL * len(spectral_terms) ** 2 * work / edges


def add(lifting: Lifting, term: SpectralTerm, x: Floats) -> Lifted:
    """The terminals are joined at x."""
    weights, at_x = lifting.of_x(term.weights), term.weights_at(x)
    # An edge that is fixed at zero would leave its cone no interior.
    edges = np.flatnonzero(lifting.sizes(weights) > 0)
    terminals = np.array([SOURCE]), np.array([TARGET])
    network = Shorted.of(term.size, term.tail[edges], term.head[edges], *terminals)
    weights = weights[edges[network.kept]]

    resistance, sizes = (
        -CircuitOracle(term, None).at(at_x, gradient=False)[0],
        lifting.sizes(weights),
    )
    share = np.full(sizes.size, resistance / sizes.size)
    current, power = lifting.unknown(np.sqrt(share * sizes)), lifting.unknown(share)
    lifting.perspective(barriers.SQUARE, power, weights, current)
    level = None
    if term.epigraph is None:  # a level that only this wide row held would have no pivot
        lifting.reward(-term.coefficient * power)
    else:
        level = add_level(lifting, term, -resistance)
        lifting.nonnegative(-1.0 * level - power.sums())
    inner = np.arange(network.size) != SOURCE
    divergence = Stencil(network.size, network.tail, network.head).matrix().T.tocsr()[inner]
    arriving = lifting.input(current.mapped(divergence))
    lifting.zero(arriving - 1.0 * (np.flatnonzero(inner) == TARGET))

    def cut(dual: Floats) -> Cut:
        potential = np.insert(dual / 2, SOURCE, 0)[network.node]
        rises = potential[term.head] - potential[term.tail]
        return Cut(rises**2, -2 * abs(float(potential[TARGET])))

    return Lifted(arriving, level, cut)

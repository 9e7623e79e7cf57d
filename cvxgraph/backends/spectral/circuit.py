"""The effective resistance R between two terminals, from the conductances c of the edges.

    max over potentials of  2 (rise from target to source) - sum of c * (rise along an edge)^2
    =  R  =  min over unit flows f of  sum of f^2 / c

These are the principles of Dirichlet and Thomson (Doyle and Snell, Random Walks and Electric
Networks, 1984). So any potential gives a cut, and any unit flow a value that is proven, however
roughly Kirchhoff's equations were solved.
"""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic import flows, marching
from cvxgraph.domains.resistors import SOURCE, TARGET
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.embedding import Embedding
from cvxgraph.linalg.krylov import Edges
from cvxgraph.linalg.laplacian import Factor, Pattern
from cvxgraph.linalg.poisson import DIRECT_LIMIT, Poisson
from cvxgraph.linalg.vectors import dot

_WINDOW = 1e-13  # the least ratio of two conductances that a solve resolves
_LEAK, _SLIDE = 1e-4, 1e-2  # the share of the power that open edges may take; the cure
_FINEST = 1e-6  # of a residual: what one solve in single precision can gain
_ROUNDS = 3
EXACT = 1e-9  # relative


class Network:
    """The edges of a connected network, or of two that hold a terminal each.

    ``cells`` gives each cell of a grid its node.
    """

    def __init__(self, size: int, tail: Ints, head: Ints, cells: Ints | None) -> None:
        self.size, self.tail, self.head = size, tail, head
        self.stencil = Stencil(size, tail, head)
        self.supply = np.zeros(size)
        self.supply[[SOURCE, TARGET]] = 1, -1
        self._embedding = Embedding.of(cells, size, SOURCE)
        self._poisson, self._latest = self.poisson(), np.zeros(size)
        self.is_direct = size <= DIRECT_LIMIT

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.size, self.tail.astype(int), self.head.astype(int))

    @property
    def sparse(self) -> int:
        """As for a ``Pattern``: the nodes that no dense factor holds."""
        return self.pattern.sparse if self.is_direct else self.size

    @property
    def work(self) -> float:
        """The rough cost of a solve, in the units of a ``Pattern``."""
        return self.pattern.work if self.is_direct else 500.0 * self.tail.size

    def poisson(self) -> Poisson:
        return Poisson(self.size, self._embedding)

    def conduct(self, poisson: Poisson, weights: Floats) -> None:
        unit = float(weights.mean())
        poisson.set_edges(Edges(self.tail, self.head, (weights / unit).astype(np.float32)), unit)

    def routes(self, lengths: Floats) -> marching.Front:
        """Return the shortest routes from the source. An edge of infinite length is open."""
        return marching.shortest_paths(self.stencil, lengths, np.array([SOURCE]), np.zeros(1))

    def route(self, lengths: Floats) -> Ints:
        """Return the edges of a shortest route between the terminals, or none."""
        return np.flatnonzero(self.routes(lengths).unit_flow(TARGET))

    def components(self, weights: Floats) -> tuple[int, Ints]:
        """Count one part if the terminals are joined, and else two: the source's, and the rest."""
        is_apart = np.isinf(self.routes(np.where(weights > 0, 0.0, np.inf)).time)
        return (2, is_apart.astype(int)) if is_apart[TARGET] else (1, np.zeros(self.size, int))

    def solve(self, weights: Floats, accuracy: float, *, directly: bool = False) -> "Currents":
        """The terminals must be joined. ``accuracy`` is the current that may go astray.

        An open edge gets a trace of conductance, so that every node has a potential.
        """
        top = float(weights.max())
        while True:
            seen, factor = np.clip(weights, _WINDOW * top, top), None
            try:
                if directly or self.is_direct:
                    factor, rhs = Factor(self.pattern, seen), np.empty((self.size, 1))
                    rhs[self.pattern.rank, 0] = self.supply
                    potential = factor.solve(rhs)[self.pattern.rank, 0]
                else:
                    potential = self._iterate(seen, accuracy)
                found = Currents(self, weights, seen, potential - potential[TARGET], factor)
                if found.leak <= _LEAK:
                    return found
            except np.linalg.LinAlgError:
                pass
            # Edges far stronger than the bottleneck are as good as shorts, whatever their weight.
            if not (top := _SLIDE * top) > 0:
                raise FloatingPointError("the conductances span too many decades")

    def proven(self, weights: Floats, margin: float = EXACT) -> tuple[float, "Currents"]:
        return self.solve(weights, margin).proven(margin)

    def _iterate(self, weights: Floats, accuracy: float) -> Floats:
        """Refine the latest potential. Multigrid holds the weights in single precision."""
        potential = self._latest
        self.conduct(self._poisson, weights)
        for round_ in range(_ROUNDS):
            arriving = flows.inflow(self.stencil, weights * self.stencil.slopes(potential))
            if not round_:  # at its best scale, a start is no worse than none
                scale = dot(self.supply, potential) / (dot(arriving, potential) or 1.0)
                potential, arriving = scale * potential, scale * arriving
            residual = self.supply - arriving
            if (astray := float(np.abs(residual).sum())) <= accuracy:
                break
            potential += self._poisson.solve(residual, max(accuracy, _FINEST * astray))
            if np.abs(residual).sum() <= accuracy and _FINEST * astray <= accuracy:
                break
        self._poisson.release()
        self._latest = np.nan_to_num(potential, posinf=0, neginf=0)
        return potential


@dataclass(frozen=True)
class Currents:
    """A ``potential`` that about drives a unit current, if the edges conduct as ``seen``."""

    pattern: Network
    weights: Floats
    seen: Floats
    potential: Floats
    factor: Factor | None

    @property
    def rises(self) -> Floats:
        return self.pattern.stencil.slopes(self.potential)

    @property
    def currents(self) -> Floats:
        """From head to tail, since the potential is highest at the source."""
        return np.minimum(self.weights, self.seen) * self.rises

    @property
    def leak(self) -> float:
        """The share of the power that is spent in conductance which the edges do not have."""
        if not self.potential[SOURCE] > 0:
            return math.inf
        if not (raised := self.seen > self.weights).any():
            return 0.0
        added = (self.seen - self.weights)[raised]
        return dot(added, self.rises[raised] ** 2) / self.potential[SOURCE]

    @property
    def resistances(self) -> Floats:
        """The effective resistance across each edge, or without a factor, a bound on it."""
        return 1 / self.seen if self.factor is None else self.factor.resistances

    def dirichlet(self) -> tuple[float, Floats]:
        """Return a bound on R from below, and the rate at which it falls with each weight."""
        squares, rise = np.square(self.rises), float(self.potential[SOURCE])
        scale = rise / dot(np.minimum(self.weights, self.seen), squares)
        squares *= scale**2
        return scale * rise, squares

    def proven(self, margin: float) -> tuple[float, "Currents"]:
        """Return a bound on R from above, with currents that bring it within ``margin`` of R."""
        found, network = self, self.pattern
        for directly in (False, True):
            lower, upper = found._bracket(margin)
            if upper - lower <= margin * upper or found.factor is not None:
                return upper, found
            with contextlib.suppress(MemoryError):
                found = network.solve(self.weights, 1e-3 * margin, directly=directly)
        return found._bracket(margin)[1], found

    def _bracket(self, margin: float) -> tuple[float, float]:
        """Return Dirichlet's bound, and the power of the currents once they are conserved.

        What goes astray returns along the routes of least resistance. Those are not sought if
        even all edges in series would add no more than the relative ``margin``.
        """
        network, weights = self.pattern, np.minimum(self.weights, self.seen)
        current, conducts = self.currents, weights > 0
        astray = network.supply - flows.inflow(network.stencil, current)
        with np.errstate(over="ignore"):
            lengths = np.divide(1, weights, out=np.full(weights.size, np.inf), where=conducts)
            power = 2 * self.potential[SOURCE] - dot(current, self.rises)
            excess = (np.abs(astray).sum() / 2) ** 2 * lengths[conducts].sum()
        if not excess <= margin * power:
            detour = network.routes(lengths).carried(astray)
            used = detour != 0
            excess = dot(detour[used] ** 2, lengths[used])
        return float(power), float(power + excess)

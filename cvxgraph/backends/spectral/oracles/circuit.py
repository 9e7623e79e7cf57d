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
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.network import flows, marching
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample
from cvxgraph.domains.resistors import SOURCE, TARGET
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.laplacian import Factor, Pattern
from cvxgraph.linalg.multigrid.embedding import Embedding
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.linalg.multigrid.poisson import DIRECT_LIMIT, Poisson
from cvxgraph.linalg.vectors import dot
from cvxgraph.runtime import deadline

_WINDOW = 1e-13  # the least ratio of two conductances that a solve resolves
_LEAK, _SLIDE = 1e-4, 1e-2  # the share of the power that open edges may take; the cure
_FINEST = 1e-6  # of a residual: what one solve in single precision can gain
_ROUNDS = 4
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
        top, directly = float(weights.max()), directly or self.is_direct
        while 0 < top < math.inf:
            seen = np.clip(weights, _WINDOW * top, top)
            with contextlib.suppress(np.linalg.LinAlgError):
                factor = Factor(self.pattern, seen) if directly else None
                found = Currents(self, weights, seen, self._refined(seen, factor, accuracy), factor)
                if found.potential[SOURCE] > 0 and found.leak <= _LEAK:
                    self._latest = found.potential
                    return found
                if not (directly or found.potential[SOURCE] > 0):
                    directly = True
                    continue
            # Edges far stronger than the bottleneck are as good as shorts, whatever their weight.
            top *= _SLIDE
        raise FloatingPointError("the conductances span too many decades")

    def _refined(self, weights: Floats, factor: Factor | None, accuracy: float) -> Floats:
        """Multigrid is in single precision, and a factor loses the digits that the weights span."""
        potential, residual = np.zeros(self.size), self.supply.copy()
        if factor is None:
            self.conduct(self._poisson, weights)
            arriving = self.arriving(weights, self._latest)
            if (power := dot(arriving, self._latest)) > 0:  # at its best scale, it does no harm
                scale = self._latest[SOURCE] / power
                potential, residual = scale * self._latest, residual - scale * arriving
        for _ in range(_ROUNDS):
            if not (astray := float(np.abs(residual).sum())) > accuracy:
                break
            if factor is None:
                potential += self._poisson.solve(residual, max(accuracy / 2, _FINEST * astray))
            else:
                rhs = np.empty((self.size, 1))
                rhs[self.pattern.rank, 0] = residual
                potential += factor.solve(rhs)[self.pattern.rank, 0]
            potential -= potential[TARGET]
            if deadline.is_late():
                break
            residual = self.supply - self.arriving(weights, potential)
        self._poisson.release()
        return potential

    def arriving(self, weights: Floats, potential: Floats) -> Floats:
        """Return the Laplacian times a potential."""
        return flows.inflow(self.stencil, weights * self.stencil.slopes(potential))


@dataclass(frozen=True)
class Currents:
    """A ``potential``, 0 at the target, that about drives a unit current if the edges conduct as
    ``seen``. No edge counts for more than that, which can only raise the resistance.
    """

    pattern: Network
    weights: Floats
    seen: Floats
    potential: Floats
    factor: Factor | None

    @property
    def rises(self) -> Floats:
        return self.pattern.stencil.slopes(self.potential)

    @property
    def leak(self) -> float:
        """The share of the power that is spent in conductance which the edges do not have."""
        if not (raised := self.seen > self.weights).any():
            return 0.0
        rises = self.rises[raised]
        return dot((self.seen - self.weights)[raised] * rises, rises) / self.potential[SOURCE]

    @property
    def resistances(self) -> Floats:
        """The effective resistance across each edge, or without a factor, a bound on it."""
        return 1 / self.seen if self.factor is None else self.factor.resistances

    def dirichlet(self) -> tuple[float, Floats]:
        """Return about R, and the rate at which it falls with each weight.

        For all weights c, the resistance is at least twice the first, less c times the second.
        """
        rises, voltage = self.rises, float(self.potential[SOURCE])
        scale = voltage / dot(np.minimum(self.weights, self.seen) * rises, rises)
        rises *= scale
        return scale * voltage, np.square(rises, out=rises)

    def proven(self, margin: float) -> "Flow":
        """Return a unit flow whose power is within the relative ``margin`` of R.

        If multigrid cannot get that far and a factor does not fit, or time is up, it is the best
        one found.
        """
        found, (flow, error) = self, self._thomson(margin)
        for directly in (False, True):
            if error <= margin * flow.power or (directly and found.factor is not None):
                break
            if deadline.is_late():
                break
            with contextlib.suppress(MemoryError):
                found = self.pattern.solve(self.weights, 1e-3 * margin, directly=directly)
                flow, error = found._thomson(margin)
        return flow

    def _thomson(self, margin: float) -> tuple["Flow", float]:
        """Return the currents as a unit flow, and how far its power can be above R.

        What goes astray returns along the routes of least resistance. Those are not sought if
        even all edges in series would add no more than the relative ``margin``.
        """
        network, weights, rises = self.pattern, np.minimum(self.weights, self.seen), self.rises
        current, conducts = weights * rises, weights > 0
        astray = network.supply - flows.inflow(network.stencil, current)
        with np.errstate(over="ignore", invalid="ignore"):
            lengths = np.divide(1, weights, out=np.full(weights.size, np.inf), where=conducts)
            power = float(2 * self.potential[SOURCE] - dot(current, rises))
            error = float((np.abs(astray).sum() / 2) ** 2 * lengths[conducts].sum())
        if not error <= margin * power:
            detour = network.routes(lengths).carried(astray)
            used = detour != 0
            error, current = dot(detour[used] ** 2, lengths[used]), current + detour
        return Flow(power + error, -current, self), error


class Flow(NamedTuple):
    """The ``power`` bounds R from above. A ``current`` is positive from tail to head."""

    power: float
    current: Floats
    driven: Currents


class CircuitOracle(Oracle):
    """Its cuts are Dirichlet's, and its values Thomson's.

    Its ``pattern`` is a ``Network``, and its factors are ``Currents``.
    """

    pattern: Any

    def __init__(self, term: SpectralTerm, floor: Floats | None) -> None:
        self.function, self.smoothing, self.accuracy = term.function, None, 1e-4
        self.pattern = Network(term.size, term.tail, term.head, term.cells)
        self.may_disconnect = floor is None or self.pattern.components(floor)[0] > 1

    @classmethod
    def of(cls, term: SpectralTerm, floor: Floats | None) -> Oracle:
        return cls(term, floor)

    def factor(self, weights: Floats) -> Any:
        if self.may_disconnect and self.pattern.components(weights)[0] > 1:
            return None
        return self.pattern.solve(weights, self.accuracy)

    def value(self, factor: Any, margin: float = EXACT) -> float:
        return self.function.disconnected if factor is None else -factor.proven(margin).power

    def error(self, factor: Any, value: float) -> float:
        """A flow's power is a sum of positive terms, in which nothing cancels."""
        return 0.0

    def sample(self, weights: Floats) -> Sample | None:
        if (currents := self.factor(weights)) is None:
            return None
        resistance, slope = currents.dirichlet()
        return Sample(currents, -resistance, -resistance, slope, Cut(slope, -2 * resistance))

    def at(self, weights: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        if self.pattern.components(weights)[0] > 1:
            return self.function.disconnected, None
        flow = self.pattern.solve(weights, EXACT).proven(EXACT)
        return -flow.power, flow.driven.dirichlet()[1] if gradient else None

"""The effective resistance R between two terminals, from the conductances c of the edges.

    max over potentials of  2 (rise from target to source) - sum of c * (rise along an edge)^2
    =  R  =  min over unit flows f of  sum of f^2 / c

These are the principles of Dirichlet and Thomson (Doyle and Snell, Random Walks and Electric
Networks, 1984). So any potential gives a cut, and any unit flow a value that is proven, however
roughly Kirchhoff's equations were solved.

The sum over all pairs of K terminals is that of K - 1 such powers, for other supplies. Potentials
and flows then have a row for each, and share one factor or one hierarchy of multigrid.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.network import flows, marching
from cvxgraph.backends.spectral.model.functions import PairResistance
from cvxgraph.backends.spectral.model.instance import Cells, SpectralTerm
from cvxgraph.backends.spectral.oracles import pricing
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample
from cvxgraph.domains.resistors import SOURCE, TARGET, supplies
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.laplacian import Factor, Pattern
from cvxgraph.linalg.multigrid.embedding import Embedding
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.linalg.multigrid.poisson import DIRECT_LIMIT, Poisson
from cvxgraph.linalg.multigrid.series import SeriesPoisson
from cvxgraph.linalg.vectors import dot
from cvxgraph.runtime import deadline

_WINDOW = 1e-13  # the least ratio of two conductances that a solve resolves
_LEAK, _SLIDE = 1e-4, 1e-2  # the share of the power that open edges may take; the cure
_FINEST = 1e-6  # of a residual: what one solve in single precision can gain
_ROUNDS = 4
_MOST_HUBS = 64  # each adds a pass over the nodes to a cycle of lattice multigrid
EXACT = 1e-9  # relative


def _by_row(function: Callable[[Floats], Floats], rows: Floats) -> Floats:
    return function(rows) if rows.ndim == 1 else np.array([function(row) for row in rows])


def squares(rows: Floats) -> Floats:
    """Sum the squares of each column."""
    return np.square(rows) if rows.ndim == 1 else np.einsum("ij,ij->j", rows, rows)


def _power(weights: Floats, rises: Floats) -> float:
    """The currents come first, since a rise's square alone may overflow."""
    return dot((weights * rises).ravel(), rises.ravel())


class Network:
    """The edges of a network whose every part holds one of the first ``terminals`` nodes."""

    def __init__(
        self, size: int, tail: Ints, head: Ints, cells: Cells | None, terminals: int = 2
    ) -> None:
        self.size, self.tail, self.head, self.terminals = size, tail, head, terminals
        self.stencil, self.supply = Stencil(size, tail, head), supplies(terminals, size)
        self._middles = count = tail.size // 2 if cells and cells.is_halved else 0
        self.is_direct = size - count <= DIRECT_LIMIT
        self._embedding = cells and Embedding.of(cells.node, size - count, SOURCE, _MOST_HUBS)
        if cells and cells.has_diagonals and self._embedding and not self.is_direct:
            self._embedding = self._embedding.with_diagonals(
                tail[: tail.size - count], head[count:]
            )
        self._poisson, self._latest = self.poisson(), np.zeros(self.supply.shape)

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
        if self.is_direct:
            return self.pattern.work
        return 500.0 * self.tail.size * (self.terminals - 1)

    def poisson(self) -> Poisson | SeriesPoisson:
        kind = SeriesPoisson if self._middles else Poisson
        return kind(self.size - self._middles, self._embedding)

    def voltage(self, potential: Floats) -> float:
        """Return the supply times a potential. For two terminals it is the rise between them."""
        return float((self.supply[..., : self.terminals] * potential[..., : self.terminals]).sum())

    def conduct(self, poisson: Poisson | SeriesPoisson, weights: Floats) -> None:
        unit = float(weights.mean())
        poisson.set_edges(Edges(self.tail, self.head, (weights / unit).astype(np.float32)), unit)

    def routes(self, lengths: Floats) -> marching.Front:
        """Return the shortest routes from the source. An edge of infinite length is open."""
        return marching.shortest_paths(self.stencil, lengths, np.array([SOURCE]), np.zeros(1))

    def route(self, lengths: Floats) -> Ints:
        """Return the edges of shortest routes from the source to the terminals that it reaches."""
        return np.flatnonzero(self.routes(lengths).unit_flow(np.arange(TARGET, self.terminals)))

    def components(self, weights: Floats) -> tuple[int, Ints]:
        """Count one part if the terminals are joined, and else two: the source's, and the rest."""
        is_apart = np.isinf(self.routes(np.where(weights > 0, 0.0, np.inf)).time)
        if is_apart[: self.terminals].any():
            return 2, is_apart.astype(int)
        return 1, np.zeros(self.size, int)

    def solve(self, weights: Floats, accuracy: float, *, directly: bool = False) -> "Currents":
        """The terminals must be joined. ``accuracy`` is the share of current that may go astray.

        An open edge gets a trace of conductance, so that every node has a potential.
        """
        top, directly = float(weights.max()), directly or self.is_direct
        while 0 < top < math.inf:
            seen = np.clip(weights, _WINDOW * top, top)
            with contextlib.suppress(np.linalg.LinAlgError):
                factor = Factor(self.pattern, seen) if directly else None
                found = Currents(self, weights, seen, self._refined(seen, factor, accuracy), factor)
                if found.voltage > 0 and found.leak <= _LEAK:
                    self._latest = found.potential
                    return found
                if not (directly or found.voltage > 0):
                    directly = True
                    continue
            # Edges far stronger than the bottleneck are as good as shorts, whatever their weight.
            top *= _SLIDE
        raise FloatingPointError("the conductances span too many decades")

    def _refined(self, weights: Floats, factor: Factor | None, accuracy: float) -> Floats:
        """Multigrid is in single precision, and a factor loses the digits that the weights span."""
        potential = np.zeros(self.supply.shape)
        if factor is None:
            self.conduct(self._poisson, weights)
        for supply, latest, row in zip(
            *np.atleast_2d(self.supply, self._latest, potential), strict=True
        ):
            residual = supply.copy()
            if factor is None:
                arriving = self.arriving(weights, latest)
                if (power := dot(arriving, latest)) > 0:  # at its best scale, it does no harm
                    scale = dot(supply[: self.terminals], latest[: self.terminals]) / power
                    row += scale * latest
                    residual -= scale * arriving
            allowed = accuracy * float(supply[: self.terminals].clip(0).sum())
            for _ in range(_ROUNDS):
                if not (astray := float(np.abs(residual).sum())) > allowed:
                    break
                if factor is None:
                    row += self._poisson.solve(residual, max(allowed / 2, _FINEST * astray))
                else:
                    rhs = np.empty((self.size, 1))
                    rhs[self.pattern.rank, 0] = residual
                    row += factor.solve(rhs)[self.pattern.rank, 0]
                row -= row[TARGET]
                if deadline.is_late():
                    break
                residual = supply - self.arriving(weights, row)
        self._poisson.release()
        return potential

    def arriving(self, weights: Floats, potential: Floats) -> Floats:
        """Return the Laplacian times a potential."""
        return flows.inflow(self.stencil, weights * self.stencil.slopes(potential))


@dataclass(frozen=True)
class Currents:
    """A ``potential``, 0 at the target, that about drives the supply if the edges conduct as
    ``seen``. No edge counts for more than that, which can only raise the resistance.
    """

    pattern: Network
    weights: Floats
    seen: Floats
    potential: Floats
    factor: Factor | None

    @property
    def rises(self) -> Floats:
        return _by_row(self.pattern.stencil.slopes, self.potential)

    @property
    def voltage(self) -> float:
        return self.pattern.voltage(self.potential)

    @property
    def leak(self) -> float:
        """The share of the power that is spent in conductance which the edges do not have."""
        if not (raised := self.seen > self.weights).any():
            return 0.0
        return _power((self.seen - self.weights)[raised], self.rises[..., raised]) / self.voltage

    @property
    def resistances(self) -> Floats:
        """The effective resistance across each edge, or without a factor, a bound on it."""
        return 1 / self.seen if self.factor is None else self.factor.resistances

    def dirichlet(self) -> tuple[float, Floats]:
        """Return about R, and the rate at which it falls with each weight.

        For all weights c, the resistance is at least twice the first, less c times the second.
        """
        rises, voltage = self.rises, self.voltage
        scale = voltage / _power(np.minimum(self.weights, self.seen), rises)
        rises *= scale
        return scale * voltage, squares(rises)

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
        astray = network.supply - _by_row(partial(flows.inflow, network.stencil), current)
        with np.errstate(over="ignore", invalid="ignore"):
            lengths = np.divide(1, weights, out=np.full(weights.size, np.inf), where=conducts)
            power = 2 * self.voltage - dot(current.ravel(), rises.ravel())
            error = float(
                np.square(np.abs(astray).sum(axis=-1) / 2).sum() * lengths[conducts].sum()
            )
        if not error <= margin * power:
            detour = _by_row(network.routes(lengths).carried, astray)
            used = (sizes := squares(detour)) != 0
            error, current = dot(sizes[used], lengths[used]), current + detour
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
        assert isinstance(term.function, PairResistance)
        self.pattern = Network(*term.graph, term.cells, term.function.terminals)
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
        at_pairs = pricing.of_potentials(resistance / currents.voltage, currents.potential)
        cut = Cut(slope, -2 * resistance, at_pairs=at_pairs)
        return Sample(currents, -resistance, -resistance, slope, cut)

    def at(self, weights: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        if self.pattern.components(weights)[0] > 1:
            return self.function.disconnected, None
        flow = self.pattern.solve(weights, EXACT).proven(EXACT)
        return -flow.power, flow.driven.dirichlet()[1] if gradient else None

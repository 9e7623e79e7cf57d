"""A batch holds some scenarios' part of the graph form ADMM: their potentials and their copies.

Each weight and epigraph variable reads one entry of x, as ``factor * x + offset``. So all that the
global step needs of a batch is three sums for each entry of x, over the rows that read it:

    factor^2 * rho,      factor * rho * (copy - offset),      factor * rho * (centre - offset).
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol
from weakref import WeakValueDictionary

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock

STIFFNESS = 2.5  # rho of the weights over that of the slopes; more holds x back, less frees copies
# A slack distance's penalties are those of this share of the forces on x, whatever its stretch.
SLACK_SHARE = 0.5  # with less, it is slow to take up its flow once it binds
_LEAST_REACH = 0.3  # of the mean weight; more frees zero weights sooner, but holds their flow back
_zeros: WeakValueDictionary[tuple[int, type], Floats] = WeakValueDictionary()


class Batch(Protocol):
    """``members`` are the numbers of its blocks. Every method but ``renew`` needs a projection."""

    members: list[int]

    @property
    def suits_a_thread(self) -> bool: ...

    def renew(self, instance: GeodesicInstance, tol: float) -> None:
        """Go on with new data of the same layout."""

    def curvatures(self) -> Floats:
        """Return the first sum."""

    def project(self) -> Floats:
        """Take the local step, and return the other two sums."""

    def advance(self, x: Floats, pull: float) -> None:
        """Complete the step, and go this share of the way back to the start of the epoch."""

    def fit_penalties(self, force: Floats, *, diffuse: bool) -> float:
        """Refit the penalties, and return the factor by which they moved. That ends any epoch."""

    def restart(self, force: Floats) -> None:
        """Refit the penalties to the changes over the last epoch, and begin the next."""

    def flows(self, accuracy: float) -> Iterator[Floats]:
        """Yield each member's flow, which leaks about this share of its amount."""

    def potentials(self) -> Iterator[Floats]:
        """Yield each member's potential."""

    def release(self) -> None:
        """Free what can be built again."""


class PackedFlow(NamedTuple):
    """Most arcs carry nothing. A bit marks each of the others, whose flow is ``scale * shape``."""

    scale: float
    shape: Floats
    is_used: Floats
    arcs: int

    @classmethod
    def of(cls, flow: Floats, factor: float) -> "PackedFlow":
        values = np.compress(is_used := flow != 0, flow)
        largest = float(np.abs(values).max(initial=0))
        shape = (values / largest).astype(np.float32)
        return cls(factor * largest, shape, np.packbits(is_used), flow.size)

    def unpacked(self, factor: float = 1.0) -> Floats:
        flow, is_used = np.zeros(self.arcs), np.unpackbits(self.is_used, count=self.arcs).view(bool)
        flow[np.flatnonzero(is_used)] = (factor * self.scale) * self.shape.astype(float)
        return flow


def no_offset(size: int, real: type[np.floating]) -> Floats:
    """Return zeros that all batches share, and that none may write."""
    return _zeros.setdefault((size, real), np.zeros(size, real))


def reach(weights: Floats) -> Floats:
    """Return the sizes of these weights, as the penalties should see them.

    Flow circles freely where the weights are zero. Fitted to those, rho would rise with that flow,
    and drive it further.
    """
    return np.maximum(weights, _LEAST_REACH * weights.mean())


def arrival_times(block: PotentialBlock, weights: Floats) -> Floats:
    """Return the greatest potential that the weights allow."""
    flat = np.zeros(block.stencil.num_nodes)
    return block.gauge.feasible_potential(block, weights, flat)[0]


def first_potential(block: PotentialBlock, x: Floats) -> Floats:
    """Later times than the target's would all have to come down, which draws false flows."""
    times = arrival_times(block, block.weights_at(x))
    return np.minimum(times, times[block.target], out=times)

"""The tree for any instance: a node's bound is its relaxation's, and it splits on a fraction.

The column is the one whose two children promise to lower the bound most, judging by what
branching on it has done so far: the pseudocosts of Benichou and others (1971).
"""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic.integer import diving
from cvxgraph.backends.geodesic.integer.assignments import GeodesicMIP
from cvxgraph.backends.geodesic.integer.relaxations import Relaxation, Relaxed
from cvxgraph.backends.geodesic.integer.tuning import TUNING
from cvxgraph.backends.mip.branch_and_bound import Branch, Expansion, Node, box_of, split
from cvxgraph.backends.mip.propagation import Box

_INTEGRAL, _NEAR = 1e-6, 3e-3  # distances from an integer


class _State(NamedTuple):
    """The last branch moved its column by ``step`` from a relaxed point worth ``earlier``."""

    branch: Branch | None = None
    step: float = 0.0
    earlier: float = math.inf


class RelaxationTree:
    node_bytes = 600
    root = _State()

    def __init__(self, mip: GeodesicMIP, relaxation: Relaxation) -> None:
        self._mip, self._relaxation, self.expansions = mip, relaxation, 0
        self._losses, self._counts = np.zeros((2, 2, mip.integer.size))

    @property
    def value(self) -> float:
        return self._mip.value

    def expand(self, node: Node, cutoff: float) -> Expansion:
        mip, state = self._mip, node.state
        self.expansions += 1
        box = mip.rows.tightened(box_of(state.branch, *mip.box))
        if box is None:
            return Expansion()
        if not (free := np.flatnonzero(mip.integer & (box.lower < box.upper))).size:
            return Expansion(closed=mip.step.floor(mip.offer(box.lower).upper))
        bound, x, _ = self._relaxed(box, state)
        if x is not None and bound > cutoff and math.isqrt(self.expansions) ** 2 == self.expansions:
            diving.round_off(mip, box, x)
        if (rounded := mip.step.floor(bound)) <= mip.cutoff:
            return Expansion(closed=rounded)
        if x is None:
            x = np.where(mip.integer, box.lower + 0.5, 0.0)
        column = int(free[np.argmax(self._scores(x, free))])
        below = min(max(math.floor(x[column]), box.lower[column]), box.upper[column] - 1)
        steps = below - x[column], below + 1 - x[column]
        parts = zip(split(state.branch, column, below), steps, strict=True)
        children = [Node(rounded, _State(branch, step, bound)) for branch, step in parts]
        return Expansion(children[:: -int(mip.way[column])])

    def _relaxed(self, box: Box, state: _State) -> Relaxed:
        """Solve roughly, unless the point is integer: then only a tight bound closes the node."""
        mip, tol = self._mip, self._mip.monitor.options.tol / 2
        relaxed = self._relaxation.relax(box, max(tol, TUNING.node_gap))
        x, is_open = relaxed.x, mip.step.floor(relaxed.bound) > mip.cutoff
        if x is not None and is_open and np.abs(x - np.round(x))[mip.integer].max() <= _NEAR:
            mip.offer(x)
            if relaxed.bound > mip.cutoff and tol < TUNING.node_gap:
                relaxed = self._relaxation.relax(box, tol)
        loss = state.earlier - relaxed.bound
        if state.branch is not None and abs(state.step) > _INTEGRAL and math.isfinite(loss):
            where = int(state.step > 0), state.branch.column
            self._losses[where] += max(loss, 0.0) / abs(state.step)
            self._counts[where] += 1
        return relaxed

    def _scores(self, x: Floats, free: Ints) -> Floats:
        """A column that was never tried is taken to be an average one."""
        mean = (self._losses.sum(axis=1) / np.maximum(self._counts.sum(axis=1), 1))[:, None]
        counts = self._counts[:, free]
        rates = np.where(counts > 0, self._losses[:, free] / np.maximum(counts, 1), mean)
        fraction = x[free] - np.floor(x[free])
        return fraction * (1 - fraction) * (rates + (1e-3 * mean.max() or 1.0)).prod(axis=0)

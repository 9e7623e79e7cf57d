"""Factors of the Laplacians that share one list of edges.

The order and the fill are found once. The nodes that come last, whose part of the factor is
nearly full, form a dense core for LAPACK. A small graph is all core.
"""

from functools import cached_property
from itertools import islice

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import spilu

from cvxgraph._typing import Floats, Ints
from cvxgraph.domains.memory import memory_limit, require_memory
from cvxgraph.linalg import centred, elimination, forest
from cvxgraph.linalg.centred import Masses
from cvxgraph.linalg.lanczos import ritz_ends
from cvxgraph.runtime import deadline

DENSE_LIMIT = 200  # nodes
_CORE_DENSITY = 0.25
_HUB = 10  # times the root of the size: the degree from which a node comes last, as in AMD
_BYTES_PER_NODE, _BYTES_PER_EDGE = 400, 150  # the least, which is for a graph without fill
_BYTES_PER_ENTRY, _BYTES_PER_PAIR = 70.0, 64.0  # of the sparse head, and of the core's nodes
_GAP_STEPS, _GAP_MARGIN = 50, 0.05  # of Lanczos, and how far its extreme values may then be off
_TINY_STEP = 1e-40  # of a complex step, which takes a derivative without any cancellation


class Pattern:
    """``tail`` and ``head`` are in the order of elimination, and so is every vector on the nodes.

    ``rank`` gives each of the caller's nodes its place in that order. A ground stays last.
    """

    def __init__(self, size: int, tail: Ints, head: Ints, masses: Floats | None = None) -> None:
        deadline.check()
        self.size = size
        self._require(_BYTES_PER_NODE * size + _BYTES_PER_EDGE * tail.size)
        if _BYTES_PER_PAIR * size**2 > memory_limit():
            self._require(_BYTES_PER_PAIR * least_core(size, tail, head) ** 2)
        is_grounded = masses is not None and bool(np.isinf(masses[-1]))
        self.rank = _order(size, tail, head, is_grounded)
        self.masses = Masses(size, None if masses is None else masses[np.argsort(self.rank)])
        self.tail, self.head = self.rank[tail], self.rank[head]
        low, high = np.minimum(self.tail, self.head), np.maximum(self.tail, self.head)
        self.sparse, self.work = 0, size**3 / 30  # the head's length, and a factor's rough cost
        self.start, self.later = np.zeros(1, np.uint32), np.empty(0, np.uint32)
        if size > DENSE_LIMIT:
            self._analyse(low, high)

        # Each edge's slot among the head's entries, then the core's. A self-loop gets a spare one.
        core, keys = size - self.sparse, np.repeat(np.arange(self.sparse), np.diff(self.start))
        slot = np.searchsorted(keys * size + self.later, low * size + high)
        in_core = self.later.size + (low - self.sparse) * core + high - self.sparse
        self.slots = self.later.size + core * core
        self.slot = np.where(low == high, self.slots, np.where(low < self.sparse, slot, in_core))

    def _require(self, needed: float) -> None:
        cure = "Use a smaller graph, or fewer long-range edges."
        require_memory(needed, f"Factoring this graph of {self.size:,} nodes", cure)

    def _analyse(self, low: Ints, high: Ints) -> None:
        size = self.size
        rows = sp.csr_array((np.ones(low.size, bool), (high, low)), shape=(size, size))
        graph = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        count = np.zeros(size, np.int64)
        elimination.walk_rows(*graph, size, count, self.later)
        remaining = size - 1 - np.arange(size)
        self.sparse = min(int(np.argmax(count >= _CORE_DENSITY * remaining)), size - 2)
        core, count = size - self.sparse, count[: self.sparse]
        self.work = float(np.square(count, dtype=float).sum() / 2 + core**3 / 30 + 200 * size)
        self._require(_BYTES_PER_ENTRY * count.sum() + _BYTES_PER_PAIR * core**2)

        start = np.r_[0, np.cumsum(count)]
        self.start, self.later = start.astype(np.uint32), np.empty(start[-1], np.uint32)
        elimination.walk_rows(*graph, self.sparse, np.resize(start, size), self.later)
        entries = np.arange(self.later.size, dtype=np.uint32)
        by_row = sp.csr_array(sp.csc_array((entries, self.later, start), shape=(size, self.sparse)))
        self.rows = by_row.indptr.astype(np.uint32), by_row.indices.astype(np.uint32), by_row.data

    def components(self, weights: Floats) -> tuple[int, Ints]:
        present = weights > 0
        return forest.components(self.size, self.tail[present], self.head[present])[:2]

    def rises(self, vectors: Floats) -> Floats:
        """Return how much the potentials of eigenvectors rise along each edge."""
        potentials = self.masses.potentials(vectors)
        return potentials[self.head] - potentials[self.tail]

    def eliminated(self, weights: Floats, shift: complex = 0.0) -> tuple[Floats, Floats, Floats]:
        """Return the head's shares and pivots, and the core's upper triangle.

        They are those of L plus ``shift`` times the finite masses.
        """
        leak, entries = shift * self.masses.finite, self.later.size
        values = np.bincount(self.slot, weights, self.slots + 1).astype(leak.dtype, copy=False)
        share, pivot = values[:entries].copy(), np.empty(self.sparse, leak.dtype)
        core = values[entries:-1].reshape(self.size - self.sparse, -1)
        if self.sparse:
            work = np.zeros_like(leak)
            elimination.eliminate(self.start, self.later, self.rows, share, pivot, leak, work, core)
        ones = np.ones(len(core))
        diagonal = core @ ones + ones @ core + leak[self.sparse :]
        np.fill_diagonal(np.negative(core, out=core), diagonal)
        return share, pivot, core

    def count_below(self, weights: Floats, level: float) -> int:
        """Count the eigenvalues under ``level``, by Sylvester's law of inertia."""
        _, pivot, core = self.eliminated(weights, -level)
        if self.masses.is_grounded:  # its row stands for the eigenvalue 0
            core[:, -1], core[-1, -1] = 0, -1 if level > 0 else 1
        blocks, swaps, _ = lapack.dsytrf(core.T, lower=True, lwork=64 * len(core), overwrite_a=True)
        # Bunch and Kaufman pivot on a pair of rows only if it has one eigenvalue of each sign.
        return int(
            (pivot < 0).sum() + (blocks.diagonal()[swaps > 0] < 0).sum() + (swaps < 0).sum() // 2
        )


class Factor:
    """A connected graph's Laplacian, grounded at its last node. Z is the inverse of that.

    Raises ``LinAlgError`` if the graph is not connected to working precision.
    """

    def __init__(self, pattern: Pattern, weights: Floats) -> None:
        deadline.check()
        self.pattern, self.weights = pattern, weights
        self._share, self._pivot, core = pattern.eliminated(weights)
        core[:, -1], core[-1, -1] = 0, 1  # grounded in place, to spare a copy
        self._cholesky, failed = lapack.dpotrf(core.T, lower=True, clean=False, overwrite_a=True)
        if failed or self._pivot.min(initial=0) < 0:  # negative weights can do that
            raise np.linalg.LinAlgError("the graph is not connected to working precision")

    @property
    def log_trees(self) -> float:
        return float(np.log(self._pivot).sum() + 2 * np.log(self._cholesky.diagonal()).sum())

    def solve(self, rhs: Floats) -> Floats:
        """Return the centred potentials of columns of currents, each of which sums to zero."""
        x = self._grounded_solve(np.array(rhs, order="C"))
        x -= self.pattern.masses.shares @ x
        return x

    def inverse_times(self, vectors: Floats) -> Floats:
        """Divide the part of these columns along each eigenvector by its eigenvalue."""
        masses = self.pattern.masses
        return masses.weighted(self.solve(masses.weighted(vectors)))

    def pseudo_inverse(self) -> Floats:
        """Return the matrix of ``inverse_times``. Only for a graph that is all core."""
        return self.pattern.masses.gram(self._core_inverse)

    @property
    def resistances(self) -> Floats:
        """The effective resistance across each edge."""
        return self._selected[1]

    @property
    def trace(self) -> float:
        """Of the pseudo-inverse."""
        masses = self.pattern.masses
        return float(masses.finite @ self._selected[0] - masses.shares @ self._row_sums)

    @property
    def degrees(self) -> Floats:
        return centred.degrees(
            self.pattern.size, self.pattern.tail, self.pattern.head, self.weights
        )

    @property
    def condition(self) -> float:
        """The most that Z changes by, relatively, for each relative change of the diagonal."""
        return float(self.degrees @ np.abs(self._selected[0]))

    def squared_distances(self) -> Floats:
        """Return ``|L^+ a|^2`` for each edge a, in which each node counts with its mass.

        Z^2 is minus the derivative of Z by a shift.
        """
        pattern, masses = self.pattern, self.pattern.masses
        step = _TINY_STEP / (masses.finite * self._selected[0]).max()
        deadline.check()
        share, pivot, core = pattern.eliminated(self.weights, 1j * step)
        inverse = self._core_inverse
        core.imag = -blas.dsymm(1, core.imag.T, inverse, lower=True, side=1) @ inverse
        core.real = inverse
        squares = -self._across(share, pivot, core)[1].imag / step
        sums = self._row_sums[pattern.head] - self._row_sums[pattern.tail]
        return np.maximum(squares - sums**2 / masses.values.sum(), 0)

    def _grounded_solve(self, x: Floats) -> Floats:
        pattern = self.pattern
        if pattern.sparse:
            elimination.forward(pattern.start, pattern.later, self._share, x)
        x[-1] = 0
        x[pattern.sparse :] = lapack.dpotrs(self._cholesky, x[pattern.sparse :], lower=True)[0]
        if pattern.sparse:
            elimination.backward(pattern.start, pattern.later, self._share, self._pivot, x)
        return x

    @cached_property
    def _row_sums(self) -> Floats:
        return self._grounded_solve(self.pattern.masses.finite[:, None].copy()).ravel()

    @cached_property
    def _core_inverse(self) -> Floats:
        lower = lapack.dpotri(self._cholesky, lower=True)[0]
        inverse = np.add(lower, lower.T, order="C")
        np.fill_diagonal(inverse, np.r_[lower.diagonal()[:-1], 0])
        return inverse

    @cached_property
    def _selected(self) -> tuple[Floats, Floats]:
        diagonal, across = self._across(self._share, self._pivot, self._core_inverse)
        return diagonal, np.maximum(across, 0)

    def _across(self, share: Floats, pivot: Floats, core: Floats) -> tuple[Floats, Floats]:
        """Return Z's diagonal, and a' Z a for each edge a, given the core's part of Z."""
        deadline.check()
        pattern = self.pattern
        diagonal, entries = np.r_[np.empty_like(pivot), core.diagonal()], np.empty_like(share)
        if pattern.sparse:
            scratch = np.zeros_like(diagonal), np.zeros_like(diagonal)
            elimination.invert(
                pattern.start, pattern.later, share, pivot, core, *scratch, diagonal, entries
            )
        in_head = pattern.slot < entries.size
        between = core.ravel().take(pattern.slot - entries.size, mode="clip")
        between[in_head] = entries[pattern.slot[in_head]]
        across = diagonal[pattern.tail] + diagonal[pattern.head] - 2 * between
        return diagonal, across * (pattern.tail != pattern.head)


def least_core(size: int, tail: Ints, head: Ints) -> int:
    """Estimate from below the nodes in the factor's dense core.

    The ordering that gives the exact fill takes minutes on a large expander, so this looks for the
    spectral gap that marks one. Nodes whose removal halves the graph hold at least the share
    ``low / high`` of all degrees, for the extreme nonzero eigenvalues of the normalised Laplacian.
    """
    adjacency = sp.csr_array((1.0 * (tail != head), (tail, head)), shape=(size, size))
    adjacency = (adjacency + adjacency.T).sign()
    if not (degrees := adjacency.sum(axis=1)).all():
        return 0
    scale = sp.diags_array(degrees**-0.5)
    normalised = sp.csr_array(scale @ adjacency @ scale)
    estimates = ritz_ends(normalised, np.sqrt(degrees / degrees.sum()))
    values = np.ones(1)
    for ends in islice(estimates, _GAP_STEPS):
        if (values := 1 - ends).min() < _GAP_MARGIN:  # there is no gap
            break
    share = (values.min() - _GAP_MARGIN) / (values.max() + _GAP_MARGIN)
    separator = np.searchsorted(np.sort(degrees)[::-1].cumsum(), share * degrees.sum())
    return min(int(separator / _CORE_DENSITY), size)


def _order(size: int, tail: Ints, head: Ints, is_grounded: bool) -> Ints:
    """Hubs are set aside, since minimum degree would visit their edges at every step."""
    if size <= DENSE_LIMIT:
        return np.arange(size)
    links = sp.csr_array((tail != head, (tail, head)), shape=(size, size))
    is_hub = np.diff((links + links.T).indptr) > _HUB * size**0.5
    is_hub[-1] |= is_grounded
    kept = ~(is_hub[tail] | is_hub[head])
    rank = _minimum_degree(size, tail[kept], head[kept])
    return np.argsort(np.argsort(np.where(is_hub, size + np.arange(size), rank)))


def _minimum_degree(size: int, tail: Ints, head: Ints) -> Ints:
    """SciPy offers the ordering only with a factor, so ask for one that keeps nearly nothing."""
    edges = sp.csc_array((np.ones(tail.size), (tail, head)), shape=(size, size))
    matrix = sp.csc_array(edges + edges.T + 4.0 * (tail.size + 1) * sp.eye_array(size))
    options = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    return spilu(matrix, drop_tol=1, fill_factor=1, **options).perm_c.astype(np.int64)

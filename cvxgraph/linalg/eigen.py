"""The lowest nonzero eigenpairs of a Laplacian.

They are found as the top ones of the pseudo-inverse, which keeps small eigenvalues accurate. The
vectors are weighted by the roots of any masses, as ``centred`` explains.
"""

import contextlib
import inspect

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from cvxgraph._typing import Floats
from cvxgraph.linalg.centred import Masses
from cvxgraph.linalg.laplacian import Factor
from cvxgraph.runtime import deadline

_FIRST_WIDTH = 12
_MOST_NUMBERS = 12_000_000  # in one block of vectors
_WIDEST = 160
_PROOF_ROUNDS, _PROOF_STEPS = 8, 30
_MOST_RESTARTS, _COLD_STEPS = 50, 300
_LATE_STEPS, _LATE_MARGIN = 2, 1 / 32  # what a solve that is out of time settles for
# Newer versions of SciPy restart from an unseeded vector, unless they are given a seed.
_SEED = {"rng": 0} if "rng" in inspect.signature(eigsh).parameters else {}


def lowest_pairs(factor: Factor, count: int, margin: float) -> tuple[Floats, Floats]:
    """Return k rising eigenvalues and their vectors (n, k), the same on every call.

    k is ``count``, or n - 1 on a small graph. Eigenvalues within the relative ``margin`` of the
    last count as equal to it.
    """
    if (found := by_lanczos(factor, count, margin)) is not None:
        return found
    pairs = LowPairs(factor.pattern.masses)
    pairs.update(factor, 1e-7, _COLD_STEPS, sharpness=2)
    kept = count if factor.pattern.sparse else None
    return pairs.values[:kept], pairs.vectors[:, :kept]


def by_lanczos(factor: Factor, count: int, margin: float) -> tuple[Floats, Floats] | None:
    """Return the lowest pairs from a cold start, which Lanczos does far faster than a block.

    It can miss a repeated eigenvalue. So the result is None unless a count proves that none was
    missed, short of the relative ``margin`` below the last. It is None on a small graph too.
    """
    if not factor.pattern.sparse:
        return None
    size, deflated = factor.pattern.size, factor.pattern.masses.deflated
    inverse = LinearOperator(
        (size, size), lambda x: factor.inverse_times(deflated(x.reshape(size, 1))), dtype=float
    )
    start = np.random.default_rng(0).standard_normal(size)
    with contextlib.suppress(ArpackError):
        inverses, vectors = eigsh(
            inverse, count, which="LA", v0=start, tol=1e-10, maxiter=_MOST_RESTARTS, **_SEED
        )
        order = np.argsort(-inverses)
        values = 1 / inverses[order]
        level = values[-1] * (1 - margin)
        if factor.pattern.count_below(factor.weights, level) == 1 + (values < level).sum():
            return values, vectors[:, order]
    return None


class LowPairs:
    """Follows a Laplacian that changes a little at a time.

    ``values`` rise, and are never below the true ones. ``vectors`` are orthonormal columns.
    """

    def __init__(self, masses: Masses) -> None:
        self._rng, self._masses, size = np.random.default_rng(0), masses, masses.size
        self._widest = min(size - 1, _WIDEST, max(_MOST_NUMBERS // size, _FIRST_WIDTH))
        self.values, self.vectors = np.empty(0), np.empty((size, 0))

    def update(
        self, factor: Factor, accuracy: float, max_steps: int, sharpness: float = 64
    ) -> None:
        """Refine until the residuals, weighted by (lowest / value)^sharpness, meet ``accuracy``."""
        if not factor.pattern.sparse:
            inverses, vectors = np.linalg.eigh(factor.pseudo_inverse())
            self.values = 1 / np.maximum(inverses[:0:-1], 1e-15 * inverses[-1])
            self.vectors = vectors[:, :0:-1]
            return
        if is_cold := not self.values.size:
            self.widen(_FIRST_WIDTH)
            max_steps += 6
        for step in range(max_steps):
            if step >= _LATE_STEPS * (1 + 2 * is_cold) and deadline.is_late():
                break
            residuals = self._step(factor)
            if (residuals * (self.values[0] / self.values) ** sharpness).max() <= accuracy:
                break

    def widen(self, count: int) -> None:
        """Add random vectors, as far as memory allows, or else renew the last few."""
        kept = min(self.vectors.shape[1], self._widest - min(count, 4))
        fresh = self._rng.standard_normal((len(self.vectors), min(count, self._widest - kept)))
        self.vectors = np.linalg.qr(np.c_[self.vectors[:, :kept], self._masses.deflated(fresh)])[0]

    @property
    def can_widen(self) -> bool:
        return self.vectors.shape[1] < self._widest

    def proven_lowest(self, factor: Factor, margin: float) -> float:
        """Return a number that the second eigenvalue is proven not to lie below.

        It is within the relative ``margin`` of ``values[0]``, unless that cannot be shown.
        """
        if not factor.pattern.sparse:
            self.update(factor, 0, 0)
            return float(self.values[0])
        for attempt in range(_PROOF_ROUNDS):
            self.update(factor, margin**0.5 / 3 ** (attempt + 1), _PROOF_STEPS, 1e4)
            margin = max(margin, _LATE_MARGIN * (is_late := deadline.is_late()))
            level = float(self.values[0]) * (1 - margin)
            if factor.pattern.count_below(factor.weights, level) <= 1:
                return level
            if is_late:
                margin *= 4
                level = float(self.values[0]) * max(1 - margin, 0)
                break
            if attempt:  # the block may have missed one, or sit inside a cluster
                self.widen(self.vectors.shape[1] // 2)
        while margin < 1 and factor.pattern.count_below(factor.weights, level) > 1:
            margin *= 4
            level = float(self.values[0]) * max(1 - margin, 0)
        return level

    def _step(self, factor: Factor) -> Floats:
        """Take a step of inverse iteration. Return about the residuals of the old vectors."""
        image = factor.inverse_times(self.vectors)
        gram, energy = image.T @ image, image.T @ self.vectors  # L @ image is the old vectors
        scale = gram.diagonal() ** -0.5
        cosines = energy.diagonal() * scale
        gram *= np.outer(scale, scale)
        if np.linalg.eigvalsh(gram)[0] < 1e-6:  # the columns have collapsed onto the lowest few
            image = np.linalg.qr(image)[0]
            image = np.linalg.qr(self._masses.deflated(image))[0]
            rises = factor.pattern.rises(image)
            values, turn = np.linalg.eigh(rises.T @ (factor.weights[:, None] * rises))
            self.values, self.vectors = np.maximum(values, 1e-15 * values[-1]), image @ turn
            return np.ones(values.size)
        self.values, turn = scipy.linalg.eigh(
            energy * np.outer(scale, scale), gram, check_finite=False
        )
        self.vectors = image @ (scale[:, None] * turn)
        return np.sqrt(np.maximum(1 - cosines**2, 0))

"""Self-concordant barriers for three kinds of cone, each class a batch of them.

    Orthant        s >= 0                          -sum log s
    Perspective    t >= u sum h(v / u)             -log(t - u sum h(v / u)) - log u - sum log v
    Spectral       the same of a matrix's eigenvalues; without h, the semidefinite cone

The choice of h gives second-order, exponential and power cones, log det and the trace of the
inverse. Hessians are kept as R'R, whose factor has half the condition number's digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.linalg.symmetric import diagonal_slots, pack, packed_size, triangle, unpack

_TINY_SIDE = 16  # up to here, a matrix cone's rotation is stored as a sparse matrix


class Curve(NamedTuple):
    """``at`` gives h, h' and h''. Unless ``is_positive``, h takes any real argument."""

    at: Callable[[Floats], tuple[Floats, Floats, Floats]]
    is_positive: bool = True


SQUARE = Curve(lambda v: (v * v, 2 * v, np.full(v.shape, 2.0)), is_positive=False)
NEGATIVE_LOG = Curve(lambda v: (-np.log(v), -1 / v, v**-2.0))


def power(p: Floats | float) -> Curve:
    """Return v^p, negated where that is concave."""
    sign = np.sign(p * (p - 1))
    return Curve(
        lambda v: (sign * v**p, sign * p * v ** (p - 1), sign * p * (p - 1) * v ** (p - 2))
    )


class Local(NamedTuple):
    """A barrier at one point. ``dual_squares`` gives r' H^-1 r for each cone.

    The Hessian H is R'R for R = ``root()``, in the coordinates that ``rotation`` leads to.
    """

    gradient: Floats
    dual_squares: Callable[[Floats], Floats]
    root: Callable[[], Sparse]
    rotation: "Rotation | None" = None


class Barrier(Protocol):
    @property
    def degree(self) -> int: ...

    def centre(self, sizes: Floats) -> Floats:
        """Return a point well inside, whose entries are about as large as ``sizes``."""

    def at(self, s: Floats) -> Local | None:
        """Return None outside the cones' interior."""


@dataclass(frozen=True)
class Orthant:
    degree: int

    def centre(self, sizes: Floats) -> Floats:
        return sizes

    def at(self, s: Floats) -> Local | None:
        if not (s > 0).all():
            return None
        return Local(-1 / s, lambda r: (r * s) ** 2, lambda: sp.diags_array(1 / s, format="csr"))


@dataclass(frozen=True)
class Perspective:
    """The entries are every cone's t, then every u, then the v, each of cone ``owner``."""

    curve: Curve
    count: int
    owner: Ints

    @property
    def degree(self) -> int:
        return 2 * self.count + self.owner.size * self.curve.is_positive

    def centre(self, sizes: Floats) -> Floats:
        t, u, v = np.split(sizes, [self.count, 2 * self.count])
        if not self.curve.is_positive:
            excess = np.sqrt(np.maximum(self._sums(v * v) / (t * u), 1))
            return np.r_[t * excess, u * excess, 0 * v]
        h, slope, _ = self.curve.at(v / u[self.owner])
        return np.r_[u * self._sums(h) + t + self._sums(np.abs(slope) * v), u, v]

    def at(self, s: Floats) -> Local | None:
        count, owner, is_positive = self.count, self.owner, self.curve.is_positive
        t, u, v = s[:count], s[count : 2 * count], s[2 * count :]
        if not ((u > 0).all() and (not is_positive or (v > 0).all())):
            return None
        ratio = v / u[owner]
        h, slope, curvature = self.curve.at(ratio)
        if not ((room := t - u * self._sums(h)) > 0).all():
            return None
        by_u, curvature = self._sums(h - ratio * slope), curvature / (u * room)[owner]
        inverse = 1 / v if is_positive else 0 * v
        diagonal = curvature + inverse**2

        def dual_squares(r: Floats) -> Floats:
            # With the room in place of t, the Hessian is an arrow matrix.
            of_t = r[:count]
            of_u, of_v = r[count : 2 * count] + of_t * by_u, r[2 * count :] + of_t[owner] * slope
            corner = u**-2.0 + self._sums(curvature * (ratio * inverse) ** 2 / diagonal)
            of_u += self._sums(curvature * ratio * of_v / diagonal)
            return (of_t * room) ** 2 + self._sums(of_v**2 / diagonal) + of_u**2 / corner

        def root() -> Sparse:
            first, own, stiff = np.arange(count), 2 * count + np.arange(v.size), np.sqrt(curvature)
            entries = [
                (first, first, 1 / room),
                (first, count + first, -by_u / room),
                (owner, own, -slope / room[owner]),
                (count + first, count + first, 1 / u),
                (own, own, stiff),
                (own, count + owner, -stiff * ratio),
                *[(own + v.size, own, inverse)] * is_positive,
            ]
            rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
            return sp.csr_array((values, (rows, columns)))

        gradient = np.concatenate([-1 / room, by_u / room - 1 / u, slope / room[owner] - inverse])
        return Local(gradient, dual_squares, root)

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self.owner, values, self.count)


class Rotation(NamedTuple):
    """Takes packed matrices, which follow ``lead`` other entries, to the bases ``vectors``."""

    vectors: Floats
    lead: int

    def __call__(self, s: Floats, *, back: bool = False) -> Floats:
        basis = self.vectors.mT if back else self.vectors
        matrices = unpack(s[self.lead :], basis.shape[-1]).reshape(basis.shape)
        return np.concatenate([s[: self.lead], pack(basis.mT @ matrices @ basis).ravel()])

    def matrix(self) -> Sparse:
        count, side, _ = self.vectors.shape
        bases = self.vectors[:, None]
        turned = pack(bases.mT @ unpack(np.eye(packed_size(side)), side) @ bases)
        each = sp.bsr_array((turned.mT, np.arange(count), np.arange(count + 1)))
        return (
            sp.block_diag([sp.eye_array(self.lead), each], format="csr")
            if self.lead
            else each.tocsr()
        )

    def of_rows(self, rows: Sparse) -> Sparse:
        """Rotate each column, at far less cost than forming the matrix."""
        side = self.vectors.shape[-1]
        width, blocks = packed_size(side), [rows[: self.lead]]
        for first, basis in zip(range(self.lead, rows.shape[0], width), self.vectors, strict=True):
            own = rows[first : first + width]
            used = np.unique(own.indices)
            turned = pack(basis.T @ unpack(own[:, used].toarray().T, side) @ basis).T
            entries = turned.ravel(), np.tile(used, width), used.size * np.arange(width + 1)
            blocks.append(sp.csr_array(entries, shape=own.shape))
        return sp.vstack(blocks, format="csr")


@dataclass(frozen=True)
class Spectral:
    """The entries are packed matrices. With a ``curve``, every t and every u come first."""

    side: int
    count: int
    curve: Curve | None = None

    @property
    def degree(self) -> int:
        return self._of_eigenvalues.degree

    @cached_property
    def _of_eigenvalues(self) -> Orthant | Perspective:
        if self.curve is None:
            return Orthant(self.count * self.side)
        return Perspective(self.curve, self.count, np.repeat(np.arange(self.count), self.side))

    @cached_property
    def _layout(self) -> tuple[int, Ints, Ints]:
        """The number of leading entries; these and the diagonals' entries; and all the others."""
        lead, width = 0 if self.curve is None else 2 * self.count, packed_size(self.side)
        entries = lead + np.arange(self.count * width).reshape(self.count, width)
        slots = diagonal_slots(self.side)
        return lead, np.r_[np.arange(lead), entries[:, slots].ravel()], np.delete(entries, slots, 1)

    def centre(self, sizes: Floats) -> Floats:
        _, diagonal, _ = self._layout
        point = np.zeros(sizes.size)
        point[diagonal] = self._of_eigenvalues.centre(sizes[diagonal])
        return point

    def at(self, s: Floats) -> Local | None:
        lead, diagonal, others = self._layout
        if not np.isfinite(s).all():
            return None
        values, vectors = np.linalg.eigh(
            unpack(s[lead:], self.side).reshape(-1, self.side, self.side)
        )
        if (inner := self._of_eigenvalues.at(np.r_[s[:lead], values.ravel()])) is None:
            return None
        rotation, (i, j) = Rotation(vectors, lead), triangle(self.side)
        i, j = i[i < j], j[i < j]
        stiffness = 1 / (values[:, i] * values[:, j])
        if self.curve is not None:  # divided differences of h', as Daleckii and Krein have it
            u = s[self.count : lead, None]
            _, slope, curvature = self.curve.at(values / u)
            apart = (values[:, j] - values[:, i]) / u
            is_near = apart <= 1e-6 * values[:, j] / u
            divided = np.where(
                is_near, curvature[:, i], (slope[:, j] - slope[:, i]) / (apart + is_near)
            )
            stiffness -= inner.gradient[: self.count, None] * divided / u

        is_tiny = self.side <= _TINY_SIDE

        def dual_squares(r: Floats) -> Floats:
            r = rotation(r)
            own = inner.dual_squares(r[diagonal]).reshape(self.count, -1).sum(axis=1)
            return own + (r[others] ** 2 / stiffness).sum(axis=1)

        def root() -> Sparse:
            eye = sp.eye_array(s.size, format="csr")
            turning = sp.diags_array(np.sqrt(stiffness).ravel()) @ eye[others.ravel()]
            turned = sp.vstack([inner.root() @ eye[diagonal], turning], format="csr")
            return turned @ rotation.matrix() if is_tiny else turned

        gradient = np.zeros(s.size)
        gradient[diagonal] = inner.gradient
        return Local(
            rotation(gradient, back=True), dual_squares, root, None if is_tiny else rotation
        )

"""What the atoms of this package have in common."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.adapter.ids import ReservesIds
from cvxgraph.adapter.internals import Atom
from cvxgraph.domains.memory import require_memory
from cvxgraph.runtime import deadline


class GraphAtom(ReservesIds, Atom):
    """A nonnegative atom whose last constructor argument, ``spec``, is all of its data.

    cvxpy copies an atom from ``get_data()`` and merges atoms whose data look equal, so no state
    that affects the value may live anywhere else.
    """

    title: ClassVar[str]
    # Estimates of memory are for the leanest case that was measured.
    _conic_bytes_per_entry: ClassVar[float] = 3000.0

    def __init__(self, *args: Any) -> None:
        *expressions, self.spec = args
        super().__init__(*expressions)

    @property
    def entries(self) -> int:
        """About how many unknowns a solver needs for it."""
        return int(self.args[0].size)

    def conic_bytes(self, solver: str | None) -> float:
        """Return the memory that cvxpy and this solver need for its conic form."""
        return self._conic_bytes_per_entry * self.entries

    def get_data(self) -> list[Any]:
        return [self.spec]

    def name(self) -> str:
        return f"{self.title}({', '.join(arg.name() for arg in self.args)})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False


class SolvedAtom(GraphAtom):
    """A scalar function of nonnegative weights that is costly to evaluate."""

    _known: tuple[bytes, float] | None = None  # the last evaluation, which can be a whole solve
    _assumed: tuple[float, bool] | None = None

    @property
    def value_bytes(self) -> float:
        """The memory that an evaluation needs, short of any factor."""
        return 50.0 * self.args[0].size

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >= 0]

    @contextmanager
    def assuming(self, value: float, *, remember: bool) -> Iterator[None]:
        """Give the value that a solver found, since cvxpy evaluates the objective once more."""
        self._assumed = value, remember
        try:
            yield
        finally:
            self._assumed = None

    def numeric(self, values: list[Floats]) -> float:
        buffers = (np.ascontiguousarray(value, float).data for value in values)
        key = b"".join(hashlib.sha1(data, usedforsecurity=False).digest() for data in buffers)
        if self._assumed is not None:
            value, remember = self._assumed
            self._known = (key, value) if remember else None
            return value
        if self._known is None or self._known[0] != key:
            self._known = key, self._exactly(values[0], gradient=False)[0]
        return self._known[1]

    def _grad(self, values: list[Floats]) -> list[Sparse | None]:
        gradient = self._exactly(values[0], gradient=True)[1]
        return [None if gradient is None else jacobian(gradient[None], self.args[0].shape, ())]

    def _exactly(self, value: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        require_memory(self.value_bytes, f"The value of this {self.title}")
        with deadline.watching(lambda: 0.0):  # even inside a solve that is late
            return self._evaluate(value, gradient=gradient)

    def _evaluate(self, value: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        raise NotImplementedError


def jacobian(matrix: Sparse, argument: tuple[int, ...], result: tuple[int, ...]) -> Sparse:
    """Turn a derivative in C order, results by arguments, into the form that cvxpy wants."""
    return sp.csc_array(sp.csr_array(matrix)[fortran(result)][:, fortran(argument)].T)


def fortran(shape: tuple[int, ...]) -> Ints:
    """Return the C positions of an array's entries, listed in Fortran order."""
    return np.arange(int(np.prod(shape))).reshape(shape).ravel(order="F")


def in_domain(weights: Floats) -> Floats | None:
    """Return flat weights with a solver's noise below zero removed; None if it is not noise."""
    weights = np.array(weights, dtype=float).ravel()
    if not weights.min(initial=0) >= -1e-2 * weights.max(initial=0) - 1e-5:
        return None
    return np.maximum(weights, 0, out=weights)

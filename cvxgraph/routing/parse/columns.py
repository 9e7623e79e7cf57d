"""Laying all of a problem's variables out in one vector."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.symmetric import unpacking
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.noise import denoised

_UNDERSTOOD = ("nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD", "bounds")


class Columns:
    """Each variable takes consecutive columns, in C order. A symmetric one is packed."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables = list(variables)
        self._spans: dict[int, slice] = {}
        self._unpack: dict[int, Sparse] = {}
        self.size = 0
        for variable in variables:
            count = variable.size
            if is_symmetric(variable):
                self._unpack[variable.id] = unpacking(variable.shape)
                count = self._unpack[variable.id].shape[1]
            self._spans[variable.id] = slice(self.size, self.size + count)
            self.size += count

    def span(self, variable: cp.Variable) -> slice:
        return self._spans[variable.id]

    def affine(self, form: Form) -> AffineMap:
        """Return a form without atoms as a map of the whole vector."""
        total = None
        for key, (variable, matrix) in form.parts.items():
            if (unpack := self._unpack.get(variable.id)) is not None:
                matrix = denoised(matrix @ unpack, form.term_sizes(key) @ unpack)
            first = self._spans[variable.id].start
            entries = (
                matrix.data,
                matrix.indices + first if first else matrix.indices,
                matrix.indptr,
            )
            shifted = sp.csr_array(entries, shape=(form.size, self.size))
            total = shifted if total is None else total + shifted
        if total is None:
            total = sp.csr_array((form.size, self.size))
        elif not (total.has_canonical_format and total.data.all()):
            total = total.copy()
            total.sum_duplicates()
            total.eliminate_zeros()
        if not np.isfinite(total.data).all():
            raise ValueError("a coefficient is infinite. Use a large finite one instead")
        if np.isnan(form.offset).any():
            raise ValueError("infinite data make it undefined")
        return AffineMap(total, form.offset)

    def entries(self, variable: cp.Variable, vector: Any) -> Any:
        """Return a variable's part of a vector, be it numbers or an expression."""
        part = vector[self._spans[variable.id]]
        if variable.id in self._unpack:
            part = self._unpack[variable.id] @ part
        return part.reshape(variable.shape, order="C")

    def values(self, x: Floats) -> dict[int, Floats]:
        return {variable.id: self.entries(variable, x) for variable in self.variables}

    def present_values(self) -> Floats:
        """Return the vector of the variables' own values, with NaN where they have none."""
        x = np.full(self.size, np.nan)
        for variable in self.variables:
            if variable.value is not None:
                value, unpack = np.ravel(variable.value), self._unpack.get(variable.id)
                x[self.span(variable)] = value if unpack is None else unpack.T @ value
        return x


def check_continuous(
    variables: Sequence[cp.Variable], method: str, besides: Sequence[str] = ()
) -> None:
    """Refuse the kinds of variable that the columns would misrepresent."""
    for variable in variables:
        for kind, flag in variable.attributes.items():
            is_off = flag is None or flag is False or flag is np.False_
            if not is_off and kind not in (*_UNDERSTOOD, *besides):
                raise StructureError(
                    f"{method} takes real, {'' if besides else 'continuous, '}dense variables, but "
                    f"{variable.name()} is declared {kind}. {TO_CVXPY}"
                )


def is_symmetric(variable: cp.Variable) -> bool:
    return any(variable.attributes[kind] for kind in ("symmetric", "PSD", "NSD"))

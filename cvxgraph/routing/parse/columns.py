"""Laying all of a problem's variables out in one vector."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.symmetric import on_packed, pack, packed_size, unpack, unpacking
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.noise import denoised

_UNDERSTOOD = ("nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD", "bounds")


class Columns:
    """Each variable takes consecutive columns, in C order. A symmetric one is packed."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables = list(variables)
        self._spans: dict[int, slice] = {}
        self.size = 0
        for variable in variables:
            count = variable.size
            if is_symmetric(variable):
                side = variable.shape[-1]
                count = count // side**2 * packed_size(side)
            self._spans[variable.id] = slice(self.size, self.size + count)
            self.size += count

    def span(self, variable: cp.Variable) -> slice:
        return self._spans[variable.id]

    def affine(self, form: Form) -> AffineMap:
        """Return a form without atoms as a map of the whole vector."""
        total = None
        for key, (variable, matrix) in form.parts.items():
            if is_symmetric(variable):
                count, matrix = matrix.nnz, on_packed(matrix, side := variable.shape[-1])
                if matrix.nnz < count:
                    matrix = denoised(matrix, on_packed(form.term_sizes(key), side))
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
        if is_symmetric(variable):
            is_known = isinstance(part, np.ndarray)
            part = (
                unpack(part, variable.shape[-1]) if is_known else unpacking(variable.shape) @ part
            )
        return part.reshape(variable.shape, order="C")

    def values(self, x: Floats) -> dict[int, Floats]:
        return {variable.id: self.entries(variable, x) for variable in self.variables}

    def present_values(self) -> Floats:
        """Return the vector of the variables' own values, with NaN where they have none."""
        x = np.full(self.size, np.nan)
        for variable in self.variables:
            if (value := variable.value) is not None:
                x[self.span(variable)] = np.ravel(pack(value) if is_symmetric(variable) else value)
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

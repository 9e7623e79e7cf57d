"""Affine maps of one vector, each above the next. They stay where they are, and are not copied."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse
from cvxgraph.linalg.affine import AffineMap, Entrywise


class Stack:
    """``spans`` tell where the rows of each of the ``maps`` lie."""

    def __init__(self, maps: list[AffineMap]) -> None:
        self.maps, self.spans = maps, spans(maps)
        self.size = self.spans[-1].stop

    def __iter__(self) -> Iterator[tuple[AffineMap, slice]]:
        return ((part, rows) for part, rows in zip(self.maps, self.spans, strict=True) if part.size)

    def __call__(self, x: Floats) -> Floats:
        return np.concatenate([part(x) for part in self.maps])

    def adjoint(self, y: Floats, function: Entrywise | None = None) -> Floats:
        return np.asarray(sum(part.adjoint(y[rows], function) for part, rows in self))

    @property
    def sparse(self) -> Sparse:
        matrices = [part.sparse for part in self.maps]
        return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")

    def joined(self) -> "Stack":
        """Return it as one map, whose products take fewer calls."""
        return Stack([AffineMap(self.sparse, np.concatenate([part.offset for part in self.maps]))])


def spans(maps: list[AffineMap]) -> list[slice]:
    """Return where the rows of each map lie once they are stacked."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0] + [part.size for part in maps]))]

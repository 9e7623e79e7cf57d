"""No-data and impassable cells in the constants of a cvxpy expression."""

import operator
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.adapter import internals
from cvxgraph.atoms.base import GraphAtom
from cvxgraph.domains.no_data import no_data


class Cleaner:
    """Copies expressions with 0 in place of each code for no data, and 1 in a divisor.

    ``unused`` marks the masked cells of the constants of each shape. ``found`` then lists where
    codes were. A Parameter is read only with ``solving``, since it can still change. In
    ``weights`` a factor becomes 1 too, so that what it multiplies must still be nonnegative.
    """

    def __init__(
        self, unused: Mapping[tuple[int, ...], Bools], *, solving: bool, weights: bool
    ) -> None:
        self._unused, self._solving, self._weights = unused, solving, weights
        self.found: list[Bools] = []

    def __call__(self, node: Any, multiplies: bool = False, divides: bool = False) -> Any:
        if not isinstance(node, cp.Expression) or isinstance(node, GraphAtom):
            return node
        is_data = node.shape in self._unused and not isinstance(node, internals.Negate)
        if is_data and (values := known(node, self._solving)) is not None:
            unused = self._unused[node.shape]
            codes = no_data(values, unused)
            if divides:
                codes |= unused & (values == 0)
            if not codes.any():
                return node
            self.found.append(codes)
            return cp.Constant(
                np.where(codes, float(divides or (multiplies and self._weights)), values)
            )
        is_product, is_ratio = isinstance(node, cp.multiply), isinstance(node, internals.Divide)
        args = [self(arg, is_product, is_ratio and k == 1) for k, arg in enumerate(node.args)]
        return node if all(map(operator.is_, args, node.args)) else node.copy(args)


def cleaned_weights(expr: Any, unused: Bools | None, *, solving: bool = False) -> Any:
    if unused is None:
        return expr
    return Cleaner(by_shape(unused, expr.shape), solving=solving, weights=True)(expr)


def by_shape(unused: Bools, *shapes: tuple[int, ...]) -> dict[tuple[int, ...], Bools]:
    """Return the mask of a raster, of one flattened in C order, and of these, which extend it."""
    masks = {(unused.size,): unused.ravel(), unused.shape: unused}
    for shape in shapes:
        if shape[: unused.ndim] == unused.shape:
            masks[shape] = np.broadcast_to(unused.T, shape[::-1]).T
    return masks


def known(node: Any, solving: bool) -> Floats | None:
    """Return the value of a dense, real constant, or None if the node is something else."""
    if not node.is_constant() or node.variables() or (node.parameters() and not solving):
        return None
    with np.errstate(all="ignore"):
        value = node.value
    return value if isinstance(value, np.ndarray) and value.dtype.kind == "f" else None


def infinite(expr: Any) -> Bools:
    """Mark the entries that an infinite term or factor makes infinite, as in ``cost + x``."""
    marked = np.zeros(expr.shape, dtype=bool)
    if (values := known(expr, solving=False)) is not None:
        return marked | (values == np.inf)
    if isinstance(expr, internals.Add | cp.multiply | internals.Divide):
        for arg in expr.args[:1] if isinstance(expr, internals.Divide) else expr.args:
            if arg.shape == expr.shape:
                marked |= infinite(arg)
    return marked

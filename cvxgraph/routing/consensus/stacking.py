"""Stacking expressions that differ only in their data, so that the parser reads them once.

The stack of k expressions is a vector: the entries of the first in C order, then the second's, and
so on. It is an expression of variables that are stacked likewise.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Sparse
from cvxgraph.adapter import internals
from cvxgraph.routing.parse import forms

_SMALL, _SPARSEST = 100_000, 30
_ENTRYWISE = (
    *(internals.Add, internals.Negate, cp.multiply, internals.Divide, internals.Power),
    *(cp.abs, cp.exp, cp.huber, cp.logistic, cp.maximum, cp.minimum),
)


class Unreadable(Exception):
    """The expressions have no stack, or the agent has no composite form."""


def pattern(node: Any, slots: dict[int, tuple[int, cp.Variable]]) -> Hashable:
    """Return all of an expression but its constants. Each new variable takes the next slot."""
    if isinstance(node, cp.Variable):
        return slots.setdefault(node.id, (len(slots), node))[0]
    if not isinstance(node, internals.Atom | internals.Leaf) or not node.size:
        raise Unreadable
    if node.is_constant():
        return node.shape
    if not internals.is_plain(node):
        raise Unreadable
    args = tuple(pattern(arg, slots) for arg in node.args)
    return id(type(node)), node.shape, _key(node.get_data()), args


def _key(data: Any) -> Hashable:
    if isinstance(data, list | tuple):
        return type(data), *map(_key, data)
    data = data.value if isinstance(data, cp.Expression) else data
    return (data.shape, data.dtype, data.tobytes()) if isinstance(data, np.ndarray) else repr(data)


def stack(nodes: Sequence[Any], variables: Mapping[int, cp.Variable]) -> Any:
    """``nodes`` have one pattern. ``variables`` maps the ids of the first's to their stacks."""
    node, count = nodes[0], len(nodes)
    if isinstance(node, cp.Variable):
        return variables[node.id]
    if node.is_constant():
        values = (forms.constant(each) for each in nodes)
        return cp.Constant(np.concatenate([_dense(value).ravel() for value in values]))
    if isinstance(node, internals.MatMul) and not isinstance(node, cp.multiply):
        return _product(nodes, variables)

    args = [stack(each, variables) for each in zip(*(n.args for n in nodes), strict=True)]
    if isinstance(node, _ENTRYWISE):
        pairs = zip(args, node.args, strict=True)
        return node.copy([_broadcast(new, old.shape, node.shape) for new, old in pairs])
    if isinstance(node, internals.SELECTIONS):
        copies = [cp.Variable(arg.shape) for arg in node.args]
        parts = forms.read(node.copy(copies)).parts
        pairs = zip(copies, args, strict=True)
        first, *others = (_repeated(parts[id(copy)][1], count) @ arg for copy, arg in pairs)
        return sum(others, first)
    if isinstance(node, internals.Sum):
        return _summed(node, args[0], count)
    if isinstance(node, cp.norm1):
        return _summed(node, cp.abs(args[0]), count)
    if isinstance(node, cp.quad_over_lin) and args[1].is_constant() and args[1].value.min() > 0:
        return _summed(node, cp.square(args[0]), count) / np.repeat(args[1].value, node.size)
    raise Unreadable


def check_dense(size: int, used: int, count: int = 1) -> None:
    """Refuse a table for ``count`` agents that is large and mostly zero."""
    if size > max(_SMALL * count, _SPARSEST * used):
        raise Unreadable


def _dense(value: Any) -> Any:
    if not sp.issparse(value):
        return value
    check_dense(math.prod(value.shape), value.nnz)
    return value.toarray()


def _repeated(matrix: Sparse, count: int) -> Any:
    return cp.Constant(sp.kron(sp.eye_array(count), matrix, format="csr"))


def _summed(node: Any, entries: Any, count: int) -> Any:
    adds = sp.eye_array(node.size, format="csr")[forms.reduced_entry(node)].T
    return _repeated(adds, count) @ entries


def _broadcast(stacked: Any, shape: tuple[int, ...], target: tuple[int, ...]) -> Any:
    if (size := math.prod(shape)) == math.prod(target):
        return stacked
    picks = np.broadcast_to(np.arange(size).reshape(shape), target).ravel()
    return stacked[(np.arange(0, stacked.size, size)[:, None] + picks).ravel()]


def _product(nodes: Sequence[Any], variables: Mapping[int, cp.Variable]) -> Any:
    """Stack matrix products as a block diagonal operator."""
    left, right = nodes[0].args
    known = 0 if left.is_constant() else 1
    if not (nodes[0].args[known].is_constant() and 1 <= left.ndim <= 2 and 1 <= right.ndim <= 2):
        raise Unreadable
    inner = right.shape[0]
    tables = np.array([_dense(forms.constant(node.args[known])) for node in nodes])
    tables = tables.reshape(len(nodes), *((inner, -1) if known else (-1, inner)))
    # Entry (r, c) of an agent's product sums left[r, k] * right[k, c].
    height, width = left.size // inner, right.size // inner
    agent, first, second = (index[:, None] for index in np.nonzero(tables))
    r, k, c = (np.arange(height), first, second) if known else (first, second, np.arange(width))
    rows = (agent * height + r) * width + c
    columns = agent * left.size + r * inner + k if known else agent * right.size + k * width + c
    entries = np.broadcast_to(tables[agent, first, second], rows.shape)
    unknown = stack([node.args[1 - known] for node in nodes], variables)
    shape = len(nodes) * height * width, unknown.size
    operator = sp.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape)
    return cp.Constant(operator) @ unknown

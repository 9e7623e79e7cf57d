"""Reading agents as composite problems, with the parser's rules and no compile.

Agents of one pattern are stacked into one problem, which is read once and then cut apart. Whatever
is refused here, bad data included, is left to the compiler and its messages.
"""

import contextlib
import functools
import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.atoms import internals
from cvxgraph.backends.consensus.agents import fit_densely
from cvxgraph.backends.consensus.composite import INDICATOR, CompositeProblem, Functions
from cvxgraph.backends.consensus.local import Solution
from cvxgraph.backends.terms import Elementwise, curves
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.consensus.split import Agent
from cvxgraph.routing.consensus.stacking import Unreadable, pattern, stack
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parse import forms, shapes
from cvxgraph.routing.parse.columns import Columns, is_symmetric
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.rules import RULES

_REFUSALS = Unreadable, StructureError, ValueError
_SPARSEST = 30  # dense entries for each one that is used, in a table of more than _SMALL
_SMALL = 100_000


class _Written(NamedTuple):
    """An agent's expressions. ``limits`` are its constraints, then those of its attributes.

    Each is an e that is at most 0, or is 0 if its flag is set. The shared ``variables`` lead.
    """

    agent: Agent
    variables: list[cp.Variable]
    terms: list[Any]
    limits: list[tuple[Any, bool]]
    constant: float


class Parsed(NamedTuple):
    """``origin`` is each row's place among the entries of all limits, or -1 for a cost."""

    data: CompositeProblem
    written: _Written
    origin: Ints

    def write(self, solution: Solution) -> None:
        """Set the agent's variables, and the duals of its constraints."""
        start = 0
        for variable in self.written.variables:
            entries = solution.point[start : (start := start + variable.size)]
            internals.set_value(variable, variable.project(entries.reshape(variable.shape)))
        if constraints := self.written.agent.constraints:
            start, size = 1, 1 + sum(constraint.size for constraint in constraints)
            duals = np.bincount(self.origin + 1, solution.duals, size).astype(float)
            for constraint in constraints:
                entries = duals[start : (start := start + constraint.size)]
                value = entries.reshape(constraint.shape) if constraint.shape else entries.item()
                internals.set_value(constraint.dual_variables[0], value)


def read(agents: Sequence[Agent]) -> dict[int, Parsed]:
    """Return those agents that are composite, by their position."""
    groups: dict[Hashable, dict[int, _Written]] = defaultdict(dict)
    for i, agent in enumerate(agents):
        with contextlib.suppress(*_REFUSALS):
            key, written = _written(agent)
            groups[key][i] = written
    fits = functools.cache(lambda size: fit_densely(len(agents), size))
    found: dict[int, Parsed] = {}
    for group in groups.values():
        if not fits(sum(variable.size for variable in next(iter(group.values())).variables)):
            continue
        with contextlib.suppress(*_REFUSALS):
            if len(group) > 1:
                found.update(zip(group, _read_alike(list(group.values())), strict=True))
                continue
        for i, written in group.items():
            try:
                (found[i],) = _read_alike([written])
            except Unreadable:  # and so are the others, but for rare data
                break
            except _REFUSALS:
                continue
    return found


def _written(agent: Agent) -> tuple[Hashable, _Written]:
    slots = {x.id: (k, x) for k, x in enumerate(agent.shared)}
    if len(slots) < len(agent.shared):
        raise Unreadable
    terms = [term for term in agent.terms if not term.is_constant()]
    constant = sum(forms.constant(term).item() for term in agent.terms if term.is_constant())
    key: list[Hashable] = [len(agent.shared), *(pattern(term, slots) for term in terms)]
    limits = []

    def add(constraints: Sequence[cp.Constraint]) -> None:
        for constraint in constraints:
            if (limit := internals.as_difference(constraint)) is None:
                raise Unreadable
            limits.append(limit)
            key.append((limit[1], "limit", pattern(limit[0], slots)))

    add(agent.constraints)
    variables = [variable for _, variable in slots.values()]
    if not np.isfinite(constant) or any(is_symmetric(v) or not v.size for v in variables):
        raise Unreadable
    add([constraint for variable in variables for constraint in variable.domain])
    if len(slots) > len(variables):
        raise Unreadable
    key += [variable.shape for variable in variables]
    return tuple(key), _Written(agent, variables, terms, limits, constant)


def _read_alike(group: Sequence[_Written]) -> list[Parsed]:
    first, count = group[0], len(group)
    variables, terms, limits = first.variables, first.terms, [e for e, _ in first.limits]
    if count > 1:
        variables = [cp.Variable(count * variable.size) for variable in variables]
        stacks = {old.id: new for old, new in zip(first.variables, variables, strict=True)}
        terms = [stack([w.terms[k] for w in group], stacks) for k in range(len(terms))]
        limits = [stack([w.limits[k][0] for w in group], stacks) for k in range(len(limits))]
    columns, tables = Columns(variables), _Tables([v.size for v in first.variables], count)

    objective = sum((forms.read(term).total() for term in terms), Form({}, np.zeros(1)))
    for atom, factors in objective.atoms():
        for rows, part in _matched(atom, factors.toarray().ravel(), columns):
            tables.add_cost(rows, part)
    tables.add_linear(columns.affine(objective.without(*(a for a, _ in objective.atoms()))))
    start = 0
    for expr, (own, equal) in zip(limits, first.limits, strict=True):
        form, entry = shapes.unfold_maxima(forms.read(expr))
        if form.atoms():
            raise Unreadable
        owner, place = np.divmod(np.arange(form.size) if entry is None else entry, own.size)
        tables.add_limit(columns.affine(form), equal, owner, start + place)
        start += own.size
    return list(tables.cut(group))


def _matched(atom: Any, factors: Floats, columns: Columns) -> Iterator[tuple[AffineMap, Any]]:
    """Yield the rows and the scalar function of each part of ``sum(factors * atom)``."""
    if not (np.isfinite(factors).all() and factors.any()):  # the domain of an idle atom binds
        raise Unreadable
    matches = (rule.cost(atom, factors, columns) for rule in RULES if rule.cost)
    term = next((match.term for match in matches if match), None)
    separated = term and term.separated()
    if term is None or not separated or separated.threshold is not None:
        raise Unreadable
    start = 0
    for part in separated.parts:
        own = slice(start, start := start + part.size)
        yield AffineMap(term.rows.sparse[own], term.rows.offset[own]), part


class _Tables:
    """The stack's rows, each over the columns of the one agent that owns it."""

    def __init__(self, sizes: Sequence[int], count: int) -> None:
        self._count, self._size = count, sum(sizes)
        firsts = np.cumsum([0, *sizes])
        self._agent = np.concatenate([np.repeat(np.arange(count), size) for size in sizes])
        self._column = np.concatenate(
            [np.tile(np.arange(*ends), count) for ends in itertools.pairwise(firsts)]
        )
        self._costs, self._constant = np.zeros((count, self._size)), 0.0
        none, table = np.zeros(0, dtype=np.int64), np.zeros((0, self._size + 1))
        self._squares: list[tuple[Any, ...]] = [(none, table)]
        self._rows: list[tuple[Any, ...]] = [(none, table, none, none, *np.zeros((4, 0)))]

    def _table(self, rows: AffineMap) -> tuple[Ints, Floats]:
        """Return each row's owner and [A, b]. A constant row goes to the first agent."""
        entries = sp.coo_array(rows.sparse)
        if rows.size * self._size > max(_SMALL * self._count, _SPARSEST * entries.nnz):
            raise Unreadable
        owner, table = np.zeros(rows.size, dtype=int), np.zeros((rows.size, self._size + 1))
        owner[entries.row] = self._agent[entries.col]
        table[entries.row, self._column[entries.col]], table[:, -1] = entries.data, rows.offset
        if (owner[entries.row] != self._agent[entries.col]).any():
            raise Unreadable
        return owner, table

    def add_linear(self, row: AffineMap) -> None:
        self._costs[self._agent, self._column] += row.sparse.toarray().ravel()
        self._constant += row.offset.item()

    def add_cost(self, rows: AffineMap, part: Elementwise) -> None:
        scalar, weights, (owner, table) = part.scalar, part.weights, self._table(rows)
        is_sharp = scalar.code in (curves.ABS_POWER, curves.POS_POWER) and scalar.p < 2
        if scalar.has_domain or is_sharp or not np.isfinite(table).all():
            raise Unreadable
        if scalar.code == curves.SQUARE:
            self._squares.append((owner, np.sqrt(weights)[:, None] * table))
            return
        code, p = np.full(rows.size, scalar.code), np.full(rows.size, float(scalar.p))
        slopes = (slope * weights for slope in scalar.slopes)
        self._rows.append((owner, table, np.full(rows.size, -1), code, p, weights, *slopes))

    def add_limit(self, rows: AffineMap, equal: bool, owner: Ints, origin: Ints) -> None:
        table, offset = self._table(rows)[1], rows.offset
        is_constant = ~table[:, :-1].any(axis=1) | np.isinf(offset)
        if (is_constant & (offset != 0 if equal else offset > 0)).any():
            raise Unreadable
        kept, zeros = ~is_constant, np.zeros(rows.size - is_constant.sum())
        code, low = np.full(zeros.size, INDICATOR), zeros - (np.inf if equal else 0)
        functions = code, zeros, zeros, low, zeros + np.inf
        self._rows.append((owner[kept], table[kept], origin[kept], *functions))

    def cut(self, group: Sequence[_Written]) -> Iterator[Parsed]:
        """The stack's constant goes to the first agent, since only the sum of the costs counts."""
        if not np.isfinite(self._constant):
            raise Unreadable
        width = sum(x.size for x in group[0].agent.shared)
        pieces = zip(group, self._by_owner(self._squares), self._by_owner(self._rows), strict=True)
        for i, (written, (squares,), (rows, origin, *functions)) in enumerate(pieces):
            objective = squares, self._costs[i], written.constant + self._constant * (i == 0)
            data = CompositeProblem(*objective, rows, Functions(*functions), width)
            yield Parsed(data, written, origin)

    def _by_owner(self, blocks: list[tuple[Any, ...]]) -> Iterator[list[Any]]:
        owner, *arrays = map(np.concatenate, zip(*blocks, strict=True))
        order = np.argsort(owner, kind="stable")
        ends, arrays = (
            np.searchsorted(owner[order], range(self._count + 1)),
            [a[order] for a in arrays],
        )
        for start, stop in itertools.pairwise(ends.tolist()):
            yield [array[start:stop] for array in arrays]

"""Reading agents as composite problems, with the parser's rules and no compile.

Agents of one pattern are stacked into one problem, which is read once and then cut apart. Whatever
is refused here, bad data included, is left to the compiler and its messages.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.adapter import internals
from cvxgraph.backends.consensus.prox.batches import fit_densely
from cvxgraph.backends.consensus.prox.composite import CompositeProblem
from cvxgraph.backends.consensus.prox.local import Solution
from cvxgraph.routing.consensus.split import Agent
from cvxgraph.routing.consensus.stacking import Unreadable, pattern, stack
from cvxgraph.routing.consensus.tables import Tables
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.columns import Columns, is_symmetric
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Part
from cvxgraph.routing.parse.reader import parse
from cvxgraph.routing.parse.remainder import Remainder

_REFUSALS = Unreadable, StructureError, ValueError


class _Expressions(NamedTuple):
    """An agent's expressions. The shared ``variables`` come first.

    ``differences`` hold its constraints and then its variables' attributes, each as an expression
    that is at most 0, or is equal to 0 if its flag is set.
    """

    agent: Agent
    variables: list[cp.Variable]
    terms: list[Any]
    differences: list[tuple[Any, bool]]
    constant: float


class Parsed(NamedTuple):
    """``origin`` is each row's place among the entries of all constraints, or -1 for a cost."""

    data: CompositeProblem
    origin: Ints
    written: _Expressions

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
    groups: dict[Hashable, dict[int, _Expressions]] = defaultdict(dict)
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


def _written(agent: Agent) -> tuple[Hashable, _Expressions]:
    slots = {x.id: (k, x) for k, x in enumerate(agent.shared)}
    if len(slots) < len(agent.shared):
        raise Unreadable
    terms = [term for term in agent.terms if not term.is_constant()]
    constant = sum(forms.constant(term).item() for term in agent.terms if term.is_constant())
    key: list[Hashable] = [len(agent.shared), *(pattern(term, slots) for term in terms)]
    differences = []

    def add(constraints: Sequence[cp.Constraint]) -> None:
        for constraint in constraints:
            if (difference := internals.as_difference(constraint)) is None:
                raise Unreadable
            differences.append(difference)
            key.append((difference[1], "constraint", pattern(difference[0], slots)))

    add(agent.constraints)
    variables = [variable for _, variable in slots.values()]
    if not np.isfinite(constant) or any(is_symmetric(v) or not v.size for v in variables):
        raise Unreadable
    add([constraint for variable in variables for constraint in variable.domain])
    if len(slots) > len(variables):
        raise Unreadable
    key += [variable.shape for variable in variables]
    return tuple(key), _Expressions(agent, variables, terms, differences, constant)


def _read_alike(group: Sequence[_Expressions]) -> list[Parsed]:
    first, count = group[0], len(group)
    variables, terms, differences = first.variables, first.terms, [e for e, _ in first.differences]
    if count > 1:
        variables = [cp.Variable(count * variable.size) for variable in variables]
        stacks = {old.id: new for old, new in zip(first.variables, variables, strict=True)}
        terms = [stack([w.terms[k] for w in group], stacks) for k in range(len(terms))]
        differences = [
            stack([w.differences[k][0] for w in group], stacks) for k in range(len(differences))
        ]
    objective = sum((forms.read(term).total() for term in terms), Form({}, np.zeros(1)))
    parts = [
        Part(cp.Zero(expr) if equal else expr <= 0, k)
        for k, (expr, (_, equal)) in enumerate(zip(differences, first.differences, strict=True))
    ]
    problem = parse(Remainder([], objective, variables, parts, []), Columns(variables))
    if problem.conic is not None:
        raise Unreadable

    tables = Tables([variable.size for variable in first.variables], count)
    tables.add_linear(problem.cost)
    for each in problem.terms:
        tables.add_cost(each.term)
    sizes = [expr.size for expr, _ in first.differences]
    for rows in problem.rows:
        k = rows.part.number  # None for the domain of an atom, which has no dual
        origin = (
            np.full(rows.origin.size, -1) if k is None else sum(sizes[:k]) + rows.origin % sizes[k]
        )
        tables.add_constraint(rows.affine, rows.equal, origin)
    problems = tables.cut(sum(x.size for x in first.agent.shared), [w.constant for w in group])
    return [Parsed(*pair, written) for pair, written in zip(problems, group, strict=True)]

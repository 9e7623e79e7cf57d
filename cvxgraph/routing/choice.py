"""Which method ``"cvxgraph"`` picks for a problem, and why."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp

from cvxgraph.adapter import internals
from cvxgraph.routing import driver
from cvxgraph.routing.contract import Method
from cvxgraph.routing.errors import StructureError, cause
from cvxgraph.routing.methods import METHODS


@dataclass(frozen=True)
class Explanation:
    """The result of ``explain``. Print it to read it.

    Attributes
    ----------
    method : str or None
        The method that ``"cvxgraph"`` would pick; None stands for cvxpy's own solvers.
    reason : str
        Why that method fits, or why none does.
    parts : list of (str, str)
        Each constraint and nonlinear term, with the role that it was found to play.

    Examples
    --------
    >>> import cvxpy as cp, cvxgraph as cg
    >>> print(cg.explain(cp.Problem(cp.Minimize(cp.Variable(nonneg=True)))))
    cvxpy solves it: the problem has none of cvxgraph's atoms.
    """

    method: str | None
    reason: str
    parts: list[tuple[str, str]]

    def __str__(self) -> str:
        lines = [f"{self.method or 'cvxpy solves it'}: {self.reason}"]
        return "\n".join(lines + [f"  {role}: {part}" for part, role in self.parts])


def explain(problem: cp.Problem) -> Explanation:
    """Say what is recognised in a problem, and which method ``"cvxgraph"`` would use for it.

    Nothing is solved or changed.

    Parameters
    ----------
    problem : cp.Problem

    Returns
    -------
    Explanation

    Raises
    ------
    TypeError
        If ``problem`` is no ``cp.Problem``.
    cvxpy.error.ParameterError
        If a Parameter has no value.
    ValueError
        If the data are bad, such as a NaN outside a mask.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> prob = cg.gdmp_problem(cg.Grid((4, 4)), (0, 0), (3, 3), lower=1, upper=3, budget=20)
    >>> found = cg.explain(prob)
    >>> found.method, sorted({role for _, role in found.parts})
    ('gdmp_admm', ['bounds', 'budget', 'gradient cone'])
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"explain takes a cp.Problem, not {type(problem).__name__}")
    if not problem.is_dcp():
        return Explanation(None, "the problem does not follow the DCP rules.", [])
    driver.check(problem)
    method, reason, model, passed_over = choose(problem)
    if method is None:
        return Explanation(None, reason, [])
    parts = [(str(part).rstrip(","), str(role)) for part, role in model.roles.items()]
    obstacles = (f"{name} {obstacle}" for name, obstacle in passed_over)
    return Explanation(method.name, " ".join([reason, *obstacles]), parts)


class Choice(NamedTuple):
    method: Method | None
    reason: str
    model: Any = None
    passed_over: Sequence[tuple[str, object]] = ()


def choose(problem: cp.Problem) -> Choice:
    kinds = {type(node) for node in internals.subexpressions(problem)}
    reason = "the problem has none of cvxgraph's atoms."
    for family, methods in itertools.groupby(METHODS, lambda method: method.family):
        if not any(issubclass(kind, family.atoms) for kind in kinds):
            continue
        if family.needs_integers and not problem.is_mixed_integer():
            continue
        try:
            model = driver.read(family, problem, family.general)
        except StructureError as error:
            reason = cause(error)
            continue
        passed_over: list[tuple[str, object]] = []
        for method in methods:
            if method.reason is None:
                continue
            if (obstacle := method.accepts(model)) is None:
                return Choice(method, method.reason, model, passed_over)
            passed_over.append((method.name, obstacle))
    return Choice(None, reason)

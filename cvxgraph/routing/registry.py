"""The solve methods by name, and the choice among them."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import cvxpy as cp

from cvxgraph.atoms import internals
from cvxgraph.atoms.consensus import Disagreement
from cvxgraph.atoms.geodesic import GeodesicDistance
from cvxgraph.atoms.gradient import GradientCost, GradientNorm
from cvxgraph.atoms.metric import Bordered
from cvxgraph.atoms.spectral import SpectralAtom
from cvxgraph.backends.consensus.settings import ConsensusOptions
from cvxgraph.backends.options import Options, SeededOptions
from cvxgraph.routing import fallback, handover
from cvxgraph.routing.answer import Call
from cvxgraph.routing.consensus.ranks import failing_together
from cvxgraph.routing.errors import StructureError, cause
from cvxgraph.routing.keywords import Request, options_of
from cvxgraph.routing.online.options import OnlineOptions
from cvxgraph.routing.parse.screening import screen
from cvxgraph.runtime.threads import one_pool

AUTOMATIC = "cvxgraph"


class _Family(NamedTuple):
    """Its module has ``recognise``, ``choose``, ``parts`` and ``solve``.

    The first method is the one that takes the most problems.
    """

    package: str
    atoms: tuple[type, ...]
    methods: dict[str, type[Options]]
    compiles: bool = False  # it leaves the user's terms and constraints for cvxpy to read

    def load(self) -> ModuleType:
        # Importing a family imports numba, which takes a second.
        return importlib.import_module(f"cvxgraph.routing.{self.package}.methods")

    def recognise(self, problem: cp.Problem, method: str) -> Any:
        screen(problem, method, compiles=self.compiles)
        return self.load().recognise(problem, method)

    def solve(self, call: Call, model: Any) -> None:
        with one_pool:
            self.load().solve(call, model)


_FAMILIES = [
    _Family("consensus", (Disagreement,), {"consensus_admm": ConsensusOptions}, compiles=True),
    _Family("spectral", (SpectralAtom,), {"spectral": SeededOptions}),
    _Family(
        "geodesic",
        (GeodesicDistance, GradientNorm, GradientCost, Bordered),
        dict.fromkeys(["gdmp_admm", "gdmp_flow", "gdmp_subgradient"], Options),
    ),
    _Family("online", (), {"online_primal_dual": OnlineOptions}),  # no atoms: it is never picked
]


@dataclass(frozen=True)
class Explanation:
    """The result of ``explain``. Print it to read it.

    Attributes
    ----------
    method : str or None
        The method that ``"cvxgraph"`` would pick; None stands for cvxpy's own solvers.
    reason : str
    parts : list of (str, str)
        Each constraint and nonlinear term, with the role that it was found to play.
    """

    method: str | None
    reason: str
    parts: list[tuple[str, str]]

    def __str__(self) -> str:
        lines = [f"{self.method or 'cvxpy solves it'}: {self.reason}"]
        return "\n".join(lines + [f"  {role}: {part}" for part, role in self.parts])


class _Choice(NamedTuple):
    method: str | None
    reason: str
    family: _Family | None = None
    model: Any = None


def explain(problem: cp.Problem) -> Explanation:
    """Say what is recognised in a problem, and which method ``"cvxgraph"`` would use for it.

    Nothing is solved or changed.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> prob = cg.gdmp_problem(cg.Grid((4, 4)), (0, 0), (3, 3), lower=1, upper=3, budget=20)
    >>> cg.explain(prob).method
    'gdmp_admm'
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"explain takes a cp.Problem, not {type(problem).__name__}")
    if not problem.is_dcp():
        return Explanation(None, "the problem does not follow the DCP rules.", [])
    _check_parameters(problem)
    choice = _choose(problem)
    roles = {} if choice.model is None else choice.model.roles
    return Explanation(
        choice.method, choice.reason, [(str(p).rstrip(","), str(r)) for p, r in roles.items()]
    )


def register() -> None:
    for family in _FAMILIES:
        for method in family.methods:
            cp.Problem.register_solve(method, _named(family, method))
    cp.Problem.register_solve(AUTOMATIC, _solve_automatically)


def _named(family: _Family, method: str) -> Callable[..., Any]:
    def solve(problem: cp.Problem, *args: Any, **kwargs: Any) -> Any:
        kind = family.methods[method]
        with failing_together(kwargs.get("comm") if kind is ConsensusOptions else None):
            call = Call(problem, method, options_of(method, kind, args, kwargs))
            check(problem)
            model = family.recognise(problem, method)
        family.solve(call, model)
        return problem.value

    return solve


def _solve_automatically(problem: cp.Problem, *args: Any, **kwargs: Any) -> Any:
    request = Request.of(AUTOMATIC, args, kwargs)
    call = Call(problem, AUTOMATIC, request.options)
    if request.is_for_cvxpy(problem):
        return fallback.solve(call, request)
    check(problem)
    method, reason, family, model = _choose(problem)
    if family is None or method is None:
        return fallback.solve(call, request, reason)
    kind = family.methods[method]
    given = {name: value for name, value in request.given.items() if hasattr(kind, name)}
    call.method, call.options = method, kind(**given)
    try:
        handover.solve(call, request, lambda attempt: family.solve(attempt, model))
    except StructureError as error:  # an agent's problem is compiled only when the solve starts
        return fallback.solve(call, request, cause(error))
    return problem.value


def _choose(problem: cp.Problem) -> _Choice:
    kinds = {type(node) for node in internals.subexpressions(problem)}
    reason = "the problem has none of cvxgraph's atoms."
    for family in _FAMILIES:
        if any(issubclass(kind, family.atoms) for kind in kinds):
            try:
                model = family.recognise(problem, next(iter(family.methods)))
            except StructureError as error:
                reason = cause(error)
            else:
                method, reason = family.load().choose(model)
                return _Choice(method, reason, family, model)
    return _Choice(None, reason)


def check(problem: cp.Problem) -> None:
    """Raise what a plain solve would. cvxpy checks nothing before it calls a method."""
    if not problem.is_dcp():
        problem.get_problem_data(cp.SCS)  # its DCPError names the offending terms
    _check_parameters(problem)


def _check_parameters(problem: cp.Problem) -> None:
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(
                f"The Parameter {parameter.name()!r} has no value. Give it one before solving."
            )

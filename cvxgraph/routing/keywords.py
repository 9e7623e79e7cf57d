"""Telling cvxpy's own keywords of ``solve`` from a method's options."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import cvxpy as cp

from cvxgraph.adapter import solutions
from cvxgraph.backends.options import Options, SearchOptions

_OTHER_SOLVES = ("gp", "qcp", "requires_grad", "nlp")


class Request(NamedTuple):
    """A call of ``method="cvxgraph"``: our options, checked and as ``given``, and cvxpy's."""

    options: Options
    given: dict[str, Any]
    passed_on: dict[str, Any]

    @classmethod
    def of(cls, method: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> "Request":
        if len(args) == 1 and "solver" not in kwargs:
            kwargs, args = {"solver": args[0], **kwargs}, ()  # as in a plain solve
        given, passed_on = _split(method, args, kwargs)
        if _names_a_solve(passed_on):  # then what we do not know is an option of the solver
            known = {field.name for field in fields(SearchOptions)}
            passed_on |= {name: given.pop(name) for name in given.keys() - known}
        return cls(SearchOptions.parse(method, given), given, passed_on)

    @property
    def is_conic(self) -> bool:
        """cvxpy would make one call of a conic solver of the usual kind."""
        return not any(self.passed_on.get(name) for name in ("qcp", "requires_grad", "nlp"))

    def is_for_cvxpy(self, problem: cp.Problem) -> bool:
        """It asks for what only cvxpy's own solve does."""
        breaks_dpp = self.passed_on.get("enforce_dpp") and not problem.is_dpp()
        return _names_a_solve(self.passed_on) or bool(breaks_dpp)


def options_of(
    method: str, kind: type[Options], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> Options:
    """Return a dedicated method's options. It takes cvxpy's keywords only at their defaults."""
    given, passed_on = _split(method, args, kwargs)
    for name, value in passed_on.items():
        raise TypeError(
            f"{method} takes cvxpy's keyword {name!r} only at its default, not as {value!r}. "
            'Use method="cvxgraph", which passes it on to cvxpy.'
        )
    return kind.parse(method, given)


def _split(
    method: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keywords that are not cvxpy's, and those of cvxpy that are off their defaults."""
    if args:
        raise TypeError(f"{method} takes its options by name, but got {args[0]!r} by position")
    defaults = solutions.solve_keywords()
    given = {name: value for name, value in kwargs.items() if name not in defaults}
    changed = [name for name in defaults if kwargs.get(name, defaults[name]) != defaults[name]]
    return given, {name: kwargs[name] for name in changed}


def _names_a_solve(passed_on: Mapping[str, Any]) -> bool:
    return "solver" in passed_on or any(passed_on.get(name) for name in _OTHER_SOLVES)

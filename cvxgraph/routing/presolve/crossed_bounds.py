"""Crossed bounds: they fix a column if their own rounding errors explain it, else no point fits."""

from dataclasses import replace

import numpy as np

from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.routing.parse.problem import ParsedProblem
from cvxgraph.routing.presolve.solution import unchanged


def apply(problem: ParsedProblem) -> tuple[ParsedProblem, None]:
    lower, upper = problem.lower, problem.upper
    if not (crossed := lower > upper).any():
        return problem, None
    least, most = problem.outer or (lower, upper)
    if ((least - most)[crossed] > ROUNDING * np.abs(upper[crossed])).any():
        problem = replace(problem, contradiction="a lower bound is above its upper bound")
    # The bound with the larger error gives way.
    lower = np.where(crossed & (lower > most), np.maximum(upper, least), lower)
    return replace(problem, lower=lower, upper=np.maximum(lower, upper)), None


invert = unchanged

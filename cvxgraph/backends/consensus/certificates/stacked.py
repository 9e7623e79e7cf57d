"""The problems of all kinds of agent in one form, in which the shared entries of z appear once.

    minimise  c'z + constant + sum_j w_j h_j(v_j)    subject to  -v in K,    v = A z - b

A row has either a function or a cone. One with a function is listed in the zero cone, whose dual
is free, and the function's slopes then bound its multiplier.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.consensus.certificates.rays import significant_rows
from cvxgraph.backends.consensus.prox.agents import Problem
from cvxgraph.backends.consensus.prox.composite import INDICATOR, CompositeProblem, Functions
from cvxgraph.backends.consensus.prox.local import LocalFailure, LocalProblem, Solution
from cvxgraph.backends.terms import curves
from cvxgraph.linalg.gram import gram_factor
from cvxgraph.projections.cones import ConeProduct


class Stack(NamedTuple):
    """Some agents at their last solutions. ``point`` has no common entries yet.

    ``values`` are the rows at each agent's own point. ``duals`` count only for a kink or a cone.
    ``follows`` marks each square but an agent's first: these keep their proportions under scaling.
    """

    problem: LocalProblem
    functions: Functions
    point: Floats
    values: Floats
    duals: Floats
    follows: Bools


def stacks(
    problems: Sequence[Problem], solutions: Sequence[Solution], common: int
) -> Iterator[Stack]:
    """Raise ``LocalFailure`` if a quadratic cost has no factor."""
    groups = defaultdict(list)
    for problem, solution in zip(problems, solutions, strict=True):
        if isinstance(problem, LocalProblem):
            yield _of_conic(problem, solution)
        else:
            groups[problem.cost.size].append((problem, solution))
    for group in groups.values():
        yield _of_composite(common, *zip(*group, strict=True))


def uniform(count: int, code: int, weight: float) -> Functions:
    """Return one function for so many rows, with no bounds on its slopes."""
    return Functions(*(np.full(count, each) for each in (code, 0.0, weight, -np.inf, np.inf)))


def _of_conic(problem: LocalProblem, solution: Solution) -> Stack:
    factor = sp.csr_array((0, problem.cost.size))
    if problem.quadratic.data.any() and (factor := gram_factor(problem.quadratic)) is None:
        raise LocalFailure
    kept, count = significant_rows(problem), factor.shape[0]
    rows = sp.vstack([factor, sp.csr_array(problem.rows)[kept]], format="csr")
    offset, duals = (np.r_[np.zeros(count), v[kept]] for v in (problem.offset, solution.duals))
    cones = replace(problem.cones, zero=problem.cones.zero + count - int((~kept).sum()))
    parts = uniform(count, curves.SQUARE, 0.5), uniform(kept.sum(), INDICATOR, 0.0)
    places = np.arange(offset.size)
    return Stack(
        replace(problem, rows=rows, offset=offset, cones=cones),
        Functions.joined(parts),
        *(solution.point, rows @ solution.point - offset, duals, (places > 0) & (places < count)),
    )


def _of_composite(
    width: int, problems: Sequence[CompositeProblem], solutions: Sequence[Solution]
) -> Stack:
    """The first ``width`` entries are common. The stack shares all agents' allocations too."""
    count = len(problems)
    tables = [p.short_squares for p in problems] + [p.rows for p in problems]
    table, heights = np.concatenate(tables), [len(each) for each in tables]
    owner, squares = np.repeat(np.tile(np.arange(count), 2), heights), sum(heights[:count])
    points, costs = np.array([s.point for s in solutions]), np.array([p.cost for p in problems])
    private = points.shape[1] - width
    row, column = np.nonzero(table[:, :-1])
    entries, size = table[row, column], width + count * private
    values = np.bincount(row, entries * points[owner[row], column], len(table)) + table[:, -1]
    columns = column + (column >= width) * private * owner[row]
    allocations = np.arange(width, problems[0].width) + private * np.arange(count)[:, None]
    problem = LocalProblem(
        sp.csc_array((size, size)),
        np.r_[costs[:, :width].sum(axis=0), costs[:, width:].ravel()],
        sum(p.constant for p in problems),
        sp.csr_array((entries, (row, columns)), (len(table), size)),
        *(-table[:, -1], ConeProduct(len(table)), np.r_[np.arange(width), allocations.ravel()]),
    )
    return Stack(
        problem,
        Functions.joined([uniform(squares, curves.SQUARE, 1.0), *(p.functions for p in problems)]),
        *(np.r_[np.zeros(width), points[:, width:].ravel()], values),
        np.concatenate([np.zeros(squares), *(s.duals for s in solutions)]),
        (np.diff(owner, prepend=-1) == 0) & (np.arange(len(table)) < squares),
    )

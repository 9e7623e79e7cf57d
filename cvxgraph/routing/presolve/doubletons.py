"""Doubleton aggregation: the equation ``x[i] - x[j] == b`` makes two columns one.

Such ties hold a potential level across a set of targets, define ``w == base + u``, or impose a
symmetry. This step removes the rows and pools the bounds; ``substitution`` removes the columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.linalg.factor import symmetric_solver
from cvxgraph.routing.parse.noise import NOISE
from cvxgraph.routing.parse.parts import Role
from cvxgraph.routing.parse.problem import ParsedProblem, Rows, stacked
from cvxgraph.routing.presolve.solution import Solution, by_block

PLAIN = -1


class _Removed(NamedTuple):
    """``multipliers`` balance a gain. ``is_tightest`` marks who set a group's two bounds."""

    rows: tuple[Rows, ...]
    leader: Ints
    multipliers: Callable[[Floats], Floats]
    is_tightest: tuple[Bools, Bools]


@dataclass(frozen=True)
class Aggregation:
    """Column j equals column ``leader[j]`` plus ``shift[j]``."""

    shift: Floats
    removed: _Removed | None = None

    @property
    def leader(self) -> Ints:
        return np.arange(self.shift.size) if self.removed is None else self.removed.leader

    def pooled(self, values: Floats) -> Floats:
        """Return each group's total at its leader, and 0 at the other columns."""
        return values if self.removed is None else np.bincount(self.leader, values, values.size)


def apply(problem: ParsedProblem, owner: Ints) -> tuple[ParsedProblem, Aggregation]:
    """``owner`` marks the columns of each potential with its number.

    Those tie only to their own kind or to PLAIN columns, and with no shift. Marks below PLAIN keep
    them away.
    """
    chosen = _chosen(problem, owner)
    pairs = list(zip(problem.rows, chosen, strict=True))
    if not (ties := tuple(rows.take(tie) for rows, tie in pairs if tie.any())):
        return problem, Aggregation(np.broadcast_to(0.0, owner.size))
    roles = {rows.part: Role.TIES for rows, tie in pairs if tie.all()}
    problem = problem.without_rows(chosen).with_roles(roles)

    equations = stacked(ties)[0]
    matrix, norms = equations.sparse, np.abs(equations.sparse.data[::2])
    group = _groups(matrix)
    leader = np.unique(group, return_index=True)[1][group]
    followers = np.flatnonzero(leader != np.arange(owner.size))
    incidence = sp.csr_array(sp.diags_array(1 / norms) @ matrix)[:, followers]
    solve = symmetric_solver(incidence.T @ incidence)
    offset, shift = equations.offset / norms, np.zeros(owner.size)
    shift[followers] = -solve(incidence.T @ offset)

    of_row = group[matrix.indices[::2]]  # errors spread through a group, and no further
    errors = np.concatenate([0.0 * r.origin if r.error is None else r.error for r in ties])
    error = np.bincount(of_row, errors / norms + NOISE * np.abs(offset), group.max() + 1)
    miss = np.abs(incidence @ shift[followers] + offset)
    if (miss > 1e-9 * np.bincount(of_row, np.abs(offset))[of_row] + error[of_row]).any():
        problem = replace(problem, contradiction="the equalities contradict each other")

    def pooled(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        lower, upper = lower - shift, upper - shift
        np.maximum.at(lower, leader, lower.copy())
        np.minimum.at(upper, leader, upper.copy())
        return lower[leader], upper[leader]

    lower, upper = pooled(problem.lower, problem.upper)
    is_tightest = problem.lower - shift == lower, problem.upper - shift == upper
    if problem.outer or error.any():
        least, most = pooled(*problem.outer or (problem.lower, problem.upper))
        problem = replace(
            problem, outer=(least + shift - error[group], most + shift + error[group])
        )
    removed = _Removed(ties, leader, lambda g: incidence @ solve(g[followers]) / norms, is_tightest)
    return replace(problem, lower=lower + shift, upper=upper + shift), Aggregation(shift, removed)


def invert(solution: Solution, record: Aggregation) -> Solution:
    """A group's gain goes to the column with the tightest bound, and the ties carry it there."""
    if (gain := solution.gain) is None or (removed := record.removed) is None:
        return solution
    total, (at_lower, at_upper) = record.pooled(gain)[removed.leader], removed.is_tightest
    candidates = np.flatnonzero(np.where(total > 0, at_upper, at_lower))
    tightest = candidates[np.unique(removed.leader[candidates], return_index=True)[1]]
    held = np.zeros(gain.size)
    held[tightest] = total[tightest]
    duals = by_block(removed.rows, removed.multipliers(gain - held))
    shares = (*solution.shares, *((rows.part, rows.origin, values) for rows, values in duals))
    return solution._replace(gain=held, shares=shares)


def _chosen(problem: ParsedProblem, owner: Ints) -> list[Bools]:
    chosen = [_is_tie(rows) for rows in problem.rows]
    if problem.spectra is not None:
        for rows, ties in zip(problem.rows, chosen, strict=True):
            ties &= abs(rows.affine.sparse) @ problem.spectra.holds == 0
    if not any(ties.any() for ties in chosen):
        return chosen
    candidates = tuple(rows.take(ties) for rows, ties in zip(problem.rows, chosen, strict=True))
    equations = stacked(candidates)[0]
    group = _groups(equations.sparse)
    potential = np.full(group.max() + 1, PLAIN)
    np.maximum.at(potential, group, owner)
    foreign = (owner != PLAIN) & (owner != potential[group])
    of_row = group[equations.sparse.indices[::2]]
    spoilt = np.zeros(potential.size, dtype=bool)
    spoilt[group[foreign]] = spoilt[of_row[equations.offset != 0]] = True
    allowed = ~(spoilt & (potential != PLAIN))[of_row]
    for ties, (_, keep) in zip(chosen, by_block(candidates, allowed), strict=True):
        ties[ties] = keep
    return chosen


def _is_tie(rows: Rows) -> Bools:
    matrix = rows.affine.sparse
    opposite = matrix.data[matrix.indptr[:-1]] == -matrix.data[matrix.indptr[1:] - 1]
    return rows.equal & (rows.counts == 2) & opposite


def _groups(matrix: Sparse) -> Ints:
    ends = matrix.indices[::2], matrix.indices[1::2]
    graph = sp.csr_array((np.ones(matrix.shape[0], bool), ends), shape=(matrix.shape[1],) * 2)
    return connected_components(graph, directed=False)[1]

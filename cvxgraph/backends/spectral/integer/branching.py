"""Branch and cut, on the outer approximation.

A node is a box, which the linear program bounds after a few rounds of cuts. If its optimum is
integer, that assignment is evaluated exactly and gives a further cut. Where the budget pays only
for spanning trees, the best tree in the box bounds the spectral term and guides the branching. With
one term under linear rows, a box of a few thousand assignments is enumerated in one batch.
"""

import math

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.mip.branch_and_bound import Branch, Expansion, Node, box_of, split
from cvxgraph.backends.spectral.integer import enumeration, selection
from cvxgraph.backends.spectral.integer.completion import Completion
from cvxgraph.backends.spectral.integer.heuristics import feasibility
from cvxgraph.backends.spectral.integer.mixed import MixedInstance
from cvxgraph.backends.spectral.integer.outer import Optimum, OuterApproximation
from cvxgraph.backends.spectral.integer.selection import (
    Selection,
    complemented,
    complemented_box,
    restated,
)
from cvxgraph.backends.spectral.integer.trees import backbone
from cvxgraph.backends.spectral.integer.trees.subsets import TreeOptimiser
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import Connectivity
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Oracle

_FRACTION = 1e-6
_BRANCH_BYTES = 150


class BranchAndCut:
    """Every graph is connected at the ``centre``. An ``exact`` search optimises larger trees."""

    def __init__(
        self,
        mixed: MixedInstance,
        oracles: list[Oracle],
        centre: Floats,
        outer: OuterApproximation,
        completion: Completion,
        *,
        exact: bool,
    ) -> None:
        self._mixed, self._centre, monitor = mixed, centre, completion.monitor
        self._outer, self._completion = outer, completion
        self.node_bytes, self.expansions = _BRANCH_BYTES * (4 + int(mixed.unfixed.sum())), 0
        instance = mixed.instance
        self._ceilings = np.full(len(instance.spectral_terms), np.inf)
        self._trees: dict[int, TreeOptimiser] = {}
        self._plain: tuple[Selection, Bools] | None = None
        self._must_connect: list[tuple[SpectralTerm, Oracle]] = []
        for index, (term, oracle) in enumerate(zip(instance.spectral_terms, oracles, strict=True)):
            if not selection.is_binary(mixed, term):
                continue
            own, flipped = restated(selection.relaxation_of(mixed, term, monitor))
            if selection.is_plain(mixed) and enumeration.suits(own):
                self._plain = own, flipped
            floor = term.function.disconnected
            # If only this term counts, no disconnected graph can improve on the incumbent.
            is_beaten = completion.best is not None and not own.cost.any()
            if (
                floor == -math.inf
                or own.required > floor
                or (is_beaten and selection.is_plain(mixed))
            ):
                self._must_connect.append((term, oracle))
            if backbone.allows_only_trees(own):
                if TreeOptimiser.suits(term, exact=exact):
                    self._trees[index] = TreeOptimiser(own, flipped)
                if isinstance(term.function, Connectivity):
                    self._ceilings[index] = backbone.ceiling(own)

    @property
    def value(self) -> float:
        return self._completion.value

    def expand(self, node: Node, cutoff: float) -> Expansion:
        self.expansions += 1
        mixed, completion, branch, bound = self._mixed, self._completion, node.state, node.bound
        lower, upper = box_of(branch, mixed.lower, mixed.upper)
        is_open = mixed.integer & (lower < upper)
        if not is_open.any():
            return Expansion(closed=self._judge(lower))
        ceilings, tree = self._ceilings.copy(), None
        for index, optimiser in self._trees.items():
            ceilings[index], tree = optimiser.best(lower, upper, self._objective(index))
            if tree is not None:
                self._judge(tree)
        if ceilings.min(initial=0) == -math.inf:
            return Expansion()

        for rounds in range(1, TUNING.cut_rounds + 1):
            found = self._outer.solve(lower, upper, lambda: completion.monitor.is_hurried, ceilings)
            bound = min(bound, completion.step.floor(found.bound))
            if bound <= completion.cutoff or found.x is None or not self._tighten(found.x, rounds):
                break
        if bound <= completion.cutoff:
            return Expansion(closed=bound)

        x, closed = found.x, -math.inf
        if x is not None:
            branch, closed = self._fix_by_reduced_costs(branch, found, lower, upper)
            is_open &= lower < upper
        if not is_open.any():
            return Expansion([Node(bound, branch)], closed)
        if (best := self._by_enumeration(lower, upper)) is not None:
            return Expansion(closed=max(closed, best))
        if x is None or (tree is not None and np.isclose(found.levels, ceilings, 1e-7, 0).any()):
            x = np.clip(0.0, lower, upper) if tree is None else tree
        return Expansion(
            [Node(bound, part) for part in _parts(branch, x, lower, upper, is_open)], closed
        )

    def _objective(self, index: int) -> float:
        best = self._completion.best
        return -math.inf if best is None else float(best.potentials[index][-1])

    def _judge(self, x: Floats) -> float:
        trial = self._completion.of(x)
        if trial.proof is not None:
            self._outer.learn(trial.proof)
        return trial.upper

    def _by_enumeration(self, lower: Floats, upper: Floats) -> float | None:
        """Bound a box that holds few assignments, if the best of them proves feasible."""
        if self._plain is None:
            return None
        own, flipped = self._plain
        box = complemented_box(lower, upper, flipped)
        if (found := enumeration.best(own, *box)) is None:
            return None
        x, doubt = found
        trial = self._completion.of(complemented(x, flipped))
        return trial.upper + doubt if trial.value > -math.inf else None

    def _tighten(self, x: Floats, rounds: int) -> bool:
        """Cut the latest optimum off, if that is worth another round."""
        mixed, outer = self._mixed, self._outer
        assignment = np.where(mixed.integer, np.round(x), x)
        if np.abs(assignment - x).max() > _FRACTION:
            return (
                outer.separate(x, self._centre, exactly=False)
                and rounds < TUNING.fractional_cut_rounds
            )
        rows = [
            row
            for term, oracle in self._must_connect
            for row in feasibility.cutset_rows(term, oracle, assignment, mixed.binary)
        ]
        if rows:
            return outer.add(rows, if_violated=True)
        # A costly assignment is solved only once cheap cuts have failed to dismiss it.
        is_cut = outer.separate(assignment, self._centre, exactly=not self._completion.is_costly)
        if not self._completion.is_costly or not is_cut or rounds == TUNING.cut_rounds - 1:
            self._judge(assignment)
        return is_cut

    def _fix_by_reduced_costs(
        self, branch: Branch | None, found: Optimum, lower: Floats, upper: Floats
    ) -> tuple[Branch | None, float]:
        """Fix in the box what cannot move and stay above the cutoff. Bound what that drops."""
        moved = found.bound - np.abs(found.reduced)
        fixed = np.flatnonzero(
            self._mixed.integer & (lower < upper) & (moved <= self._completion.cutoff)
        )
        for column in fixed:
            value = lower[column] if found.reduced[column] > 0 else upper[column]
            lower[column] = upper[column] = value
            branch = Branch(branch, int(column), float(value), float(value))
        return branch, float(moved[fixed].max(initial=-math.inf))


def _parts(
    branch: Branch | None, x: Floats, lower: Floats, upper: Floats, is_open: Bools
) -> tuple[Branch, Branch]:
    """Split on the most fractional column, or else on one that x uses. More of it goes first."""
    fraction = np.abs(x - np.round(x))
    score = np.where(fraction > _FRACTION, 1 + fraction, x > lower)
    column = int(np.argmax(np.where(is_open, score, -1)))
    below = np.clip(math.ceil(x[column] - _FRACTION) - 1, lower[column], upper[column] - 1)
    less, more = split(branch, column, float(below))
    return more, less

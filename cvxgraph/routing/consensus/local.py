"""One rank's agents as data: read by the parser where it can, and else compiled by cvxpy."""

from collections.abc import Sequence
from typing import Any

from cvxgraph.backends.consensus.prox.agents import Problem
from cvxgraph.backends.consensus.prox.local import LocalProblem, Solution
from cvxgraph.routing.consensus import parsed
from cvxgraph.routing.consensus.compiled import Compiled
from cvxgraph.routing.consensus.split import Agent
from cvxgraph.runtime import deadline


class LocalProblems:
    def __init__(self, agents: Sequence[Agent], labels: Sequence[Any]) -> None:
        self._agents, self._labels = agents, labels
        self._parsed = parsed.read(agents)
        self._compiled: dict[int, Compiled] = {}
        self.problems: list[Problem] = [
            self._parsed[i].data if i in self._parsed else self.conic_form(i)
            for i in range(len(agents))
        ]

    def conic_form(self, i: int) -> LocalProblem:
        if i not in self._compiled:
            deadline.check()
            self._compiled[i] = Compiled(self._agents[i], self._labels[i])
        return self._compiled[i].data

    def feasible_set(self, i: int) -> LocalProblem | None:
        return (self._parsed[i].data if i in self._parsed else self._compiled[i]).feasible_set()

    def write(self, i: int, problem: Problem, solution: Solution) -> None:
        """Set agent i's variables and duals, from a solution of either of its forms."""
        is_conic = isinstance(problem, LocalProblem)
        (self._compiled[i] if is_conic else self._parsed[i]).write(solution)

"""Giving each term and constraint of a problem to the agent whose variables it uses."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph.adapter import internals
from cvxgraph.atoms.consensus import Disagreement, NetworkSum
from cvxgraph.domains.graph import Graph
from cvxgraph.routing.consensus.limits import SharedLimit, sums_in
from cvxgraph.routing.consensus.summands import summands
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parse.parts import Part, Role, brief

_SHARE = "Use network_sum(graph, shares) for a limit that the agents share"
_ELSEWHERE = "Use a bare solve(), which hands the whole problem to one solver."


@dataclass
class Agent:
    """The sum of ``terms`` is to be minimised.

    ``shared`` are the variables to agree on, and then the agent's allocation of each shared limit.
    """

    shared: list[cp.Variable]
    terms: list[Any] = field(default_factory=list)
    constraints: list[cp.Constraint] = field(default_factory=list)


class Model:
    """``agreements`` holds each consensus constraint with its atom; ``agents`` is in node order.

    ``unassigned`` lists the parts that nothing links to an agent, which go to the first one.
    """

    def __init__(self, problem: cp.Problem) -> None:
        parts = [Part(c, k) for k, c in enumerate(problem.constraints)]
        agreed = {part: atom for part in parts if (atom := _agreement(part.item)) is not None}
        summed = {p: sums for p in parts if p not in agreed and (sums := sums_in(p.item))}
        if not agreed and not summed:
            raise StructureError(
                "consensus_admm needs a constraint made by consensus(graph, xs), or one on "
                'network_sum(graph, shares), but the problem has none. Use method="cvxgraph", '
                "which picks a method that fits."
            )
        self.graph: Graph = [*agreed.values(), *(sums[0] for sums in summed.values())][0].spec
        self.agents = [Agent([]) for _ in range(self.graph.num_nodes)]
        self.agreements = [(part.item, atom) for part, atom in agreed.items()]
        self._owner: dict[int, int] = {}  # by the id of the root variable of a group
        self._parent: dict[int, int] = {}
        self.roles: dict[Part, str] = {
            part: Role.SHARED_LIMIT if part in summed else Role.CONSENSUS for part in parts
        }
        for part, atom in agreed.items():
            self._agree(part, atom)
        objective = Part(problem.objective.expr)
        for part, sums in [*summed.items(), (objective, sums_in(objective.item))]:
            for each in sums:
                self._claim(part, each)
        self.limits = [SharedLimit(part, sums) for part, sums in summed.items()]

        constant, pairs = summands(problem.objective)
        self.agents[0].terms.append(cp.Constant(constant))
        local = [(part, part.item) for part in parts if part not in agreed and part not in summed]
        self.unassigned: list[Part] = []
        self._assign([(Part(source), term) for source, term in pairs] + local)
        for limit in self.limits:
            for node, agent in enumerate(self.agents):
                allocation, constraint = limit.local(node)
                agent.shared.append(allocation)
                agent.constraints.append(constraint)

    def _assign(self, items: list[tuple[Part, Any]]) -> None:
        for part, _ in items:
            self._join(part)
        for part, item in items:
            roots = [self._find(variable.id) for variable in part.item.variables()]
            if roots and roots[0] not in self._owner and len(self.agents) > 1:
                self.unassigned.append(part)
            node = self._owner.get(roots[0], 0) if roots else 0
            agent, self.roles[part] = self.agents[node], f"agent {self.graph._place(node)!r}"
            (agent.terms if part.number is None else agent.constraints).append(item)
        self.unassigned.sort(key=lambda part: part.number is None)
        # With consensus alone, released programs rely on the first agent, and get a warning.
        if self.limits and self.unassigned and self.unassigned[0].number is not None:
            raise StructureError(self.complaint("and so it cannot assign it"))

    def complaint(self, consequence: str) -> str:
        return (
            f"consensus_admm finds nothing that links {self.unassigned[0]} to an agent, "
            f"{consequence}. {_SHARE}, and put each other variable in a term, a constraint or a "
            "share with a variable of its agent."
        )

    def _check_graph(self, part: Part, atom: Disagreement | NetworkSum) -> None:
        if atom.spec != self.graph:
            raise StructureError(
                f"consensus_admm runs on one graph, but {part} is on a second one. {_ELSEWHERE}"
            )

    def _agree(self, part: Part, atom: Disagreement) -> None:
        self._check_graph(part, atom)
        for node, x in enumerate(atom.args):
            if not isinstance(x, cp.Variable) or self._owner.setdefault(x.id, node) != node:
                raise StructureError(
                    f"consensus_admm needs a Variable of its own for each agent, but in {part} "
                    f"agent {self.graph._place(node)!r} has {brief(x)}. Use a list of separate "
                    "variables, and an equation for each to tie it to an expression, or a bare "
                    "solve()."
                )
            self.agents[node].shared.append(x)

    def _claim(self, part: Part, atom: NetworkSum) -> None:
        """Give each agent the variables of its share."""
        self._check_graph(part, atom)
        for node, share in enumerate(atom.args):
            for x in share.variables():
                if (other := self._owner.setdefault(x.id, node)) != node:
                    raise StructureError(
                        f"consensus_admm needs each share of network_sum to use its own agent's "
                        f"variables, but in {part} that of agent {self.graph._place(node)!r} uses "
                        f"{x.name()} of agent {self.graph._place(other)!r}. Use a separate "
                        "Variable for each agent, or a bare solve()."
                    )

    def _find(self, key: int) -> int:
        while (parent := self._parent.get(key, key)) != key:
            self._parent[key] = self._parent.get(parent, parent)  # halves the path
            key = parent
        return key

    def _through(self, part: Part, node: int) -> str:
        """Name a variable of a part that belongs to this agent."""
        variables = part.item.variables()
        return next(v.name() for v in variables if self._owner.get(self._find(v.id)) == node)

    def _join(self, part: Part) -> None:
        """Put a part's variables in one group. This links private variables to an agent."""
        roots = sorted({self._find(variable.id) for variable in part.item.variables()})
        nodes = sorted({self._owner[key] for key in roots if key in self._owner})
        if len(nodes) > 1:
            first, second = (
                f"{self._through(part, node)} of agent {self.graph._place(node)!r}"
                for node in nodes[:2]
            )
            raise StructureError(
                f"consensus_admm gives each term and constraint to one agent, but {part} spans "
                f"agents: it uses {first} and {second}. {_SHARE}, or one term or constraint "
                "per agent, with a copy for each of any common variable, or a bare solve()."
            )
        self._parent.update(dict.fromkeys(roots[1:], roots[0]) if roots else {})
        if nodes:
            self._owner[roots[0]] = nodes[0]


def _agreement(constraint: Any) -> Disagreement | None:
    """Return the atom of a constraint ``Disagreement == 0``."""
    difference = internals.as_difference(constraint)
    if difference is None or not difference[1] or not isinstance(constraint.args[0], Disagreement):
        return None
    others = constraint.args[1:]
    is_zero = all(other.is_constant() and not np.any(other.value) for other in others)
    return constraint.args[0] if is_zero else None

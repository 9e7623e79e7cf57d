"""Giving each term and constraint of a problem to the agent whose variables it uses."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph.adapter import internals
from cvxgraph.atoms.consensus import Disagreement
from cvxgraph.domains.graph import Graph
from cvxgraph.routing.consensus.summands import summands
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parse.parts import Part, Role, brief

_ELSEWHERE = "Use a bare solve(), which hands the whole problem to one solver."


@dataclass
class Agent:
    """The sum of ``terms`` is to be minimised. ``shared`` are the variables to agree on."""

    shared: list[cp.Variable]
    terms: list[Any] = field(default_factory=list)
    constraints: list[cp.Constraint] = field(default_factory=list)


class Model:
    """``agreements`` holds each consensus constraint with its atom; ``agents`` is in node order."""

    def __init__(self, problem: cp.Problem) -> None:
        self.agreements = [
            (c, atom) for c in problem.constraints if (atom := _agreement(c)) is not None
        ]
        if not self.agreements:
            raise StructureError(
                "consensus_admm needs a constraint made by consensus(graph, xs), but the problem "
                'has none. Use method="cvxgraph", which picks a method that fits.'
            )
        self.graph: Graph = self.agreements[0][1].spec
        self.agents = [Agent([]) for _ in range(self.graph.num_nodes)]
        self._owner: dict[int, int] = {}  # by the id of the root variable of a group
        self._parent: dict[int, int] = {}
        parts = [Part(c, k) for k, c in enumerate(problem.constraints)]
        self.roles: dict[Part, str] = dict.fromkeys(parts, Role.CONSENSUS)
        for part in parts:
            if (atom := _agreement(part.item)) is not None:
                self._share(part, atom)
        local = [(part, part.item) for part in parts if _agreement(part.item) is None]
        constant, pairs = summands(problem.objective)
        self.agents[0].terms.append(cp.Constant(constant))
        terms = [(Part(source), term) for source, term in pairs]

        for part, _ in terms + local:
            self._join(part)
        for part, item in terms + local:
            # A part that is linked to no shared variable goes to the first agent.
            roots = [self._find(variable.id) for variable in part.item.variables()]
            node = self._owner.get(roots[0], 0) if roots else 0
            agent, self.roles[part] = self.agents[node], f"agent {self.graph._place(node)!r}"
            (agent.terms if part.number is None else agent.constraints).append(item)

    def _share(self, part: Part, atom: Disagreement) -> None:
        if atom.spec != self.graph:
            raise StructureError(
                f"consensus_admm runs on one graph, but {part} is on a second one. {_ELSEWHERE}"
            )
        for node, x in enumerate(atom.args):
            if not isinstance(x, cp.Variable) or self._owner.setdefault(x.id, node) != node:
                raise StructureError(
                    f"consensus_admm needs a Variable of its own for each agent, but in {part} "
                    f"agent {self.graph._place(node)!r} has {brief(x)}. Use a list of separate "
                    "variables, and an equation for each to tie it to an expression, or a bare "
                    "solve()."
                )
            self.agents[node].shared.append(x)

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
                f"agents: it uses {first} and {second}. Use one term or constraint per agent, "
                "with a copy for each of any variable that they share, or a bare solve()."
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

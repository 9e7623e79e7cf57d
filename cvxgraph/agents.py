"""Consensus between ranks that each hold only their own agents' problems."""

import json
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.adapter import internals, solutions
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.design import check_graph
from cvxgraph.backends.consensus.progress import ConsensusReport
from cvxgraph.backends.consensus.settings import ConsensusOptions
from cvxgraph.backends.status import Status
from cvxgraph.domains.graph import Graph
from cvxgraph.routing import driver
from cvxgraph.routing.consensus.split import Agent
from cvxgraph.routing.contract import Answer, Call
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parse.columns import check_continuous
from cvxgraph.routing.together import ranks_of
from cvxgraph.runtime import bands
from cvxgraph.runtime.ranks import Communicator
from cvxgraph.runtime.threads import one_pool


@dataclass(frozen=True)
class AgentsResult:
    """The result of ``solve_agents``, which is the same on every rank.

    Attributes
    ----------
    status : {"optimal", "user_limit", "infeasible", "unbounded"}
    value : float
        The sum of all the agents' objectives, which is infinite if there is no solution.
    x : array, a list of arrays if the agents passed lists, or None if there is no solution
        The mean of the agents' shared variables, in their shapes.
    report : ConsensusReport

    Examples
    --------
    >>> agent = (x := cp.Variable(2)), cp.Problem(cp.Minimize(cp.sum_squares(x - 1)))
    >>> solve_agents(Graph([], 1), {0: agent}).x.round(3).tolist()
    [1.0, 1.0]
    """

    status: str
    value: float
    x: Any
    report: ConsensusReport = field(repr=False)


def solve_agents(
    graph: Graph, agents: Mapping[Any, Any], *, comm: Any = None, **options: Any
) -> AgentsResult:
    """Optimise the sum of the agents' problems, with their shared variables equal.

    Each local problem gets its status, value, variables and duals as if it had been solved.

    Parameters
    ----------
    graph : Graph
        The whole graph, on every rank.
    agents : {node: (x, problem)}
        This rank's agents. ``x`` is the variable to agree on, or a list of them, shaped alike for
        all agents. Other variables are private. Every node must be passed by exactly one rank.
    comm : mpi4py communicator, optional
        The ranks that make this call together. By default this process is alone.
    **options
        Those of ``method="consensus_admm"``.

    Returns
    -------
    AgentsResult

    Raises
    ------
    TypeError, ValueError
        On every rank, if one has bad input, or the ranks' nodes, shapes or options do not match.
    StructureError
        If two agents use one variable, or a problem has integer variables or a ``FiniteSet``.

    Examples
    --------
    >>> x, y = cp.Variable(), cp.Variable()
    >>> first, second = (cp.Problem(cp.Minimize(cp.square(e))) for e in (x - 1, y - 3))
    >>> result = solve_agents(Graph([("a", "b")]), {"a": (x, first), "b": (y, second)})
    >>> result.status, round(float(result.x), 4)
    ('optimal', 2.0)
    """
    from cvxgraph.routing.consensus import engine

    started = time.perf_counter()
    with ranks_of(comm) as ranks:
        with ranks.together():
            settings = ConsensusOptions.parse("solve_agents", options)
            assert isinstance(settings, ConsensusOptions)
            mine = _checked(check_graph(graph), agents)
        key = next((problem for _, problem in mine.values()), graph)
        previous = driver.take_state(key, engine.METHOD, settings.warm_start)
        design = engine.agree_on_design(ranks, graph, settings, started, previous)
        owner = _owners(ranks, graph, mine)
        shapes, is_list = _common_shapes(ranks, graph, mine)
        sign = _common_sign(ranks, mine)

        calls = [Call(problem, engine.METHOD, settings, started) for _, problem in mine.values()]
        local = {node: _agent(*pair, sign) for node, pair in mine.items()}
        sizes = [math.prod(shape) for shape in shapes]
        assignment = engine.Assignment(owner, local, Coupling(sum(sizes)), sign)
        with one_pool, bands.using(settings.threads):
            run = engine.run(ranks, design, assignment, settings, previous, started, calls)
        driver.keep_state(key, engine.METHOD, run.resumable)
        with ranks.together():
            for call, agent in zip(calls, local.values(), strict=True):
                _answer(call, agent, run)
        if run.x is None:
            worst = sign if run.status is Status.UNBOUNDED else -sign
            return AgentsResult(run.status.value, worst * math.inf, None, run.report)
        value = float(ranks.total([sum(call.problem.value for call in calls)])[0])
        mean = ranks.total(run.x.sum(axis=0)) / graph.num_nodes
    pieces = np.split(mean, np.cumsum(sizes)[:-1])
    x = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
    return AgentsResult(run.status.value, value, x if is_list else x[0], run.report)


def _listed(x: Any) -> list[Any]:
    return list(x) if isinstance(x, list | tuple) else [x]


def _checked(graph: Graph, agents: Any) -> dict[int, tuple[Any, cp.Problem]]:
    """Return the agents by node number, in that order."""
    if not isinstance(agents, Mapping):
        raise TypeError(f"agents must map nodes to (x, problem), not be a {type(agents).__name__}")
    numbered = {}
    users: dict[int, Any] = {}
    for label, pair in agents.items():
        if (node := graph._number(label)) is None:
            raise ValueError(f"agents has the key {label!r}, which is not a node of the graph")
        x, problem = pair if isinstance(pair, list | tuple) and len(pair) == 2 else (None, None)
        is_shared = _listed(x) and all(isinstance(v, cp.Variable) for v in _listed(x))
        if not (is_shared and isinstance(problem, cp.Problem)):
            raise TypeError(f"agents[{label!r}] must be a pair of a cp.Variable and a cp.Problem")
        driver.check(problem)
        variables = [*_listed(x), *problem.variables()]
        check_continuous(variables, "solve_agents")
        if any(isinstance(node, cp.FiniteSet) for node in internals.subexpressions(problem)):
            raise StructureError(
                f"solve_agents takes convex problems, but that of agent {label!r} has a FiniteSet, "
                "which is an integer constraint. Use one problem, and a mixed-integer solver."
            )
        for variable in variables:
            if users.setdefault(variable.id, label) != label:
                raise StructureError(
                    f"agents {users[variable.id]!r} and {label!r} both use the variable "
                    f"{variable.name()}. Use a copy for each, and list it among their shared ones."
                )
        numbered[node] = x, problem
    return dict(sorted(numbered.items()))


def _owners(ranks: Communicator, graph: Graph, mine: Mapping[int, Any]) -> Ints:
    marks = np.zeros((2, graph.num_nodes))
    marks[:, list(mine)] = [[1], [ranks.rank]]
    counts, owner = ranks.total(marks).astype(int)
    for node in np.flatnonzero(counts != 1)[:1]:
        raise ValueError(
            f"node {graph._place(node)!r} is passed {counts[node]} times in agents, over all "
            "ranks, but each node must be passed once"
        )
    return owner


def _common_shapes(
    ranks: Communicator, graph: Graph, mine: Mapping[int, Any]
) -> tuple[list[Any], bool]:
    """Return the shapes of the first node's shared variables, and whether they came in a list."""
    text = None
    if 0 in mine:
        x = mine[0][0]
        text = json.dumps([[v.shape for v in _listed(x)], not isinstance(x, cp.Variable)])
    heard = ranks.broadcast_first(text)
    assert heard is not None
    lists, is_list = json.loads(heard[1])
    shapes = [tuple(shape) for shape in lists]
    with ranks.together():
        for node, (x, _) in mine.items():
            if (own := [v.shape for v in _listed(x)]) != shapes:
                raise ValueError(
                    f"the x of agent {graph._place(node)!r} has shape {', '.join(map(str, own))}, "
                    f"but that of agent {graph._place(0)!r} has {', '.join(map(str, shapes))}"
                )
    return shapes, is_list


def _common_sign(ranks: Communicator, mine: Mapping[int, Any]) -> int:
    """Return 1 if the agents maximise, else -1. A constant objective goes with either."""
    objectives = [problem.objective for _, problem in mine.values()]
    senses = [isinstance(o, cp.Maximize) for o in objectives if not o.expr.is_constant()]
    maximisers, minimisers = ranks.total([senses.count(True), senses.count(False)])
    if maximisers and minimisers:
        raise ValueError("some agents minimise and some maximise, so their sum has no sense")
    return 1 if maximisers else -1


def _agent(x: Any, problem: cp.Problem, sign: int) -> Agent:
    expr = problem.objective.expr
    return Agent(_listed(x), [-expr if sign > 0 else expr], list(problem.constraints))


def _answer(call: Call, agent: Agent, run: Any) -> None:
    """Give a local problem its status and statistics. Its variables are already set."""
    duals = [(dual, dual.value) for c in agent.constraints for dual in c.dual_variables]
    leaves = duals if run.x is not None else [(x, None) for x in agent.shared]
    primal = {v.id: v.value for v in call.problem.variables() if run.state is not None}
    driver.write_back(call, Answer(run.status, run.report, primal, leaves=leaves))
    solutions.warn_if_inaccurate(call.problem)

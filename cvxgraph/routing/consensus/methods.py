"""The solve method ``consensus_admm``: read, run the agents, answer."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.partition import partition
from cvxgraph.backends.consensus.settings import ConsensusOptions
from cvxgraph.domains.checks import warn
from cvxgraph.domains.memory import require_memory
from cvxgraph.routing.consensus import engine
from cvxgraph.routing.consensus.split import Agent, Model
from cvxgraph.routing.contract import Answer, Call
from cvxgraph.routing.parse.columns import check_continuous
from cvxgraph.routing.together import ranks_of
from cvxgraph.runtime.ranks import Communicator


def read(problem: cp.Problem, method: str) -> Model:
    check_continuous(problem.variables(), method)
    return Model(problem)


def solve(model: Model, call: Call, previous: Any) -> Answer:
    options = call.options
    assert isinstance(options, ConsensusOptions)
    with ranks_of(options.comm) as comm:
        leaves = [_leaves(agent) for agent in model.agents]
        comm.check_same("the problem", [[leaf.shape for leaf in some] for some in leaves])
        width = sum(atom.shape[1] for _, atom in model.agreements)
        coupling = Coupling(width, tuple(limit.total for limit in model.limits))
        if comm.size > 1:
            checksums = [_checksum(agent) for agent in model.agents]
            comm.check_close("the problem's data", np.r_[checksums, coupling.totals])
        with comm.together():
            if model.unassigned:
                warn(model.complaint(f"and so it goes to agent {model.graph._place(0)!r}"))
            edges, cure = model.graph.num_edges, "Use solve_agents, which does not form it."
            task = f"The dual of consensus, {edges} edges by {width} entries,"
            require_memory(24.0 * edges * width, task, cure)
        design = engine.agree_on_design(comm, model.graph, options, call.started, previous)
        owner = partition(design._laplacian, comm.size)
        mine = {node: model.agents[node] for node in np.flatnonzero(owner == comm.rank).tolist()}
        assignment = engine.Assignment(owner, mine, coupling, call.sign)
        run = engine.run(comm, design, assignment, options, previous, call.started, [call])
        if run.x is None:
            return Answer(run.status, run.report)
        assert run.state is not None
        held = [(leaf, node in mine) for node, some in enumerate(leaves) for leaf in some]
        values = _all_values(comm, held)
        potential = run.state.network.gather(run.state.potential[:, :width])
        prices = comm.total(run.state.copies.sum(axis=0)) / model.graph.num_nodes

    # A variable that only ever meets an empty expression belongs to no agent.
    primal = {v.id: values.get(v.id, np.zeros(v.shape)) for v in call.problem.variables()}
    own = [d for agent in model.agents for c in agent.constraints for d in c.dual_variables]
    duals, solved = _edge_duals(model, design, potential), [(d, values[d.id]) for d in own]
    for limit, columns in zip(model.limits, coupling.limit_columns, strict=True):
        duals[limit.constraint.id] = limit.dual(prices[columns])
    answer = Answer(run.status, run.report, primal, duals, leaves=solved, state=run.resumable)
    return answer._replace(shared_state=run.resumable)


def _leaves(agent: Agent) -> list[cp.Variable]:
    """Return all that an agent's solution sets, in an order that is the same on every rank."""
    items = [*agent.shared, *agent.terms, *agent.constraints]
    variables = {v.id: v for item in items for v in item.variables()}
    return [*variables.values(), *(d for c in agent.constraints for d in c.dual_variables)]


def _checksum(agent: Agent) -> float:
    """Return a number that differs where ranks drew different data, as without a common seed."""
    items = [*agent.terms, *agent.constraints]
    values = [leaf.value for item in items for leaf in item.constants() + item.parameters()]
    arrays = [np.abs(value.data if sp.issparse(value) else value) for value in values]
    return float(sum(np.log1p(np.nan_to_num(array)).sum(dtype=float) for array in arrays))


def _all_values(comm: Communicator, leaves: list[tuple[cp.Variable, bool]]) -> dict[int, Any]:
    """Return every leaf's value by its id, taken from the rank that set it."""
    if comm.size == 1:
        return {leaf.id: leaf.value for leaf, _ in leaves}
    pieces = []
    with comm.together():
        for leaf, is_mine in leaves:
            value = leaf.value if is_mine else 0.0
            flat = np.ravel(math.nan if value is None else value)
            pieces.append(np.broadcast_to(flat, leaf.size))
    pieces = np.split(comm.total(np.concatenate(pieces)), np.cumsum([p.size for p in pieces[:-1]]))
    return {
        leaf.id: None if np.isnan(piece).any() else piece.reshape(leaf.shape)
        for (leaf, _), piece in zip(leaves, pieces, strict=True)
    }


def _edge_duals(model: Model, design: ConsensusDesign, potential: Floats) -> dict[int, Any]:
    """Return the edges' multipliers: a flow whose net amount at a node is the node's own."""
    if not model.agreements:
        return {}
    flows = np.zeros((1, potential.shape[1]))
    if model.graph.num_edges:
        u, v = model.graph._ends.T
        flows = design.weights[:, None] * (potential[u] - potential[v])
    constraints, atoms = zip(*model.agreements, strict=True)
    blocks = np.split(flows, np.cumsum([atom.shape[1] for atom in atoms])[:-1], axis=1)
    return {constraint.id: block for constraint, block in zip(constraints, blocks, strict=True)}

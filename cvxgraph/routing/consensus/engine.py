"""What ``method="consensus_admm"`` and ``solve_agents`` share: from agents to a report."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.consensus import admm
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.partition import DistributedLaplacian
from cvxgraph.backends.consensus.progress import ConsensusReport, RoundMonitor
from cvxgraph.backends.consensus.prox.agents import Agents
from cvxgraph.backends.consensus.settings import ConsensusOptions
from cvxgraph.backends.consensus.state import Start, State
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.status import Reason, Status
from cvxgraph.designs import design_consensus
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.memory import require_memory
from cvxgraph.routing.consensus.local import LocalProblems
from cvxgraph.routing.consensus.split import Agent
from cvxgraph.routing.contract import Call
from cvxgraph.runtime import deadline
from cvxgraph.runtime.ranks import Communicator

METHOD = "consensus_admm"
_BYTES_PER_AGENT = 50e3  # cvxpy's compiled form of the smallest problem
_BYTES_PER_ENTRY = 400  # an agent's iterate, and that entry's part of its problem and factor


class Assignment(NamedTuple):
    """``owner`` gives each agent's rank, and ``agents`` are those of this rank.

    ``sign`` is 1 if the user maximises, in which case the agents' costs are the objective negated.
    """

    owner: Ints
    agents: Mapping[int, Agent]
    coupling: Coupling
    sign: int


class Run(NamedTuple):
    """If there is a solution ``x``, this rank's variables and duals already hold it."""

    status: Status
    report: ConsensusReport
    state: State | None = None
    x: Floats | None = None
    resumable: Any = None


def agree_on_design(
    comm: Communicator, graph: Graph, options: ConsensusOptions, started: float
) -> ConsensusDesign:
    """Check that the ranks mean the same solve, and give them all the design of rank 0."""
    given = options.design
    comm.check_same("the graph", (graph.num_nodes, graph._ends.tobytes(), graph.weights.tobytes()))
    numbers = options.tol, options.rho, options.rounds, options.max_iters
    switches = bool(options.warm_start), bool(options.keep_iterates)
    name = given if isinstance(given, str) else getattr(given, "name", "custom")
    comm.check_same("the options", ([n and float(n) for n in numbers], switches, name))

    packed = np.zeros(graph.num_edges + graph.num_nodes + 2)
    with comm.together():
        if comm.rank == 0:
            clock = RoundMonitor(METHOD, options, started=started)
            with deadline.watching(clock.overrun, may_abandon=False):
                design = design_consensus(graph, given)
            packed = np.r_[design.weights, design.proximal, design.connectivity, design.condition]
    if comm.size == 1:
        return design
    weights, proximal, rest = np.split(comm.total(packed), [graph.num_edges, -2])
    return ConsensusDesign(name, graph, weights, proximal, *rest.tolist())


def run(
    comm: Communicator,
    design: ConsensusDesign,
    assignment: Assignment,
    options: ConsensusOptions,
    previous: Any,
    started: float,
    calls: Sequence[Call],
) -> Run:
    """Run the rounds. ``previous`` is the ``resumable`` of an earlier run, or None."""
    owner, agents, coupling, sign = assignment
    graph, width, fault = design.graph, coupling.width, None
    shown = replace(options, verbose=options.verbose and comm.rank == 0)
    monitor = RoundMonitor(METHOD, shown, sign, started)
    with comm.together(), np.errstate(all="ignore"):
        _check_memory(graph, len(agents), width, options)
        network = DistributedLaplacian(design._laplacian, owner, width, comm)
        nodes = network.mine.tolist()
        accuracy = float(np.clip(1e-3 * options.tol, 1e-12, 1e-9))
        try:
            with deadline.watching(monitor.overrun):
                local = LocalProblems([agents[n] for n in nodes], [graph._place(n) for n in nodes])
            batch = Agents(local.problems, width, accuracy, local.conic_form)
        except deadline.Overdue as overdue:
            fault = overdue
    for call in calls:
        call.watch(monitor)
    if (stop := admm.abandoned(comm, monitor, fault)) is not None:
        with comm.together():
            message = f"{stop} while the agents' problems were compiled, so there is no point"
            outcome = Outcome(Reason.STOPPED, message)
            return Run(outcome.status, monitor.conclude(outcome, design=design))

    layout = owner.tobytes(), width, coupling.common
    start = _resumed(network, width, previous, layout) if options.warm_start else None
    sets = map(local.feasible_set, range(len(nodes)))  # formed only if a search needs them
    with ExitStack() as exits:
        with comm.together():  # printing can fail
            exits.enter_context(monitor)
        outcome, state = admm.solve(batch, coupling, sets, network, design, options, monitor, start)

    iterates = None
    if options.keep_iterates:
        kept = np.reshape(state.iterates, (len(state.iterates), *state.x.shape))
        iterates = gather(network, kept.swapaxes(0, 1)).swapaxes(0, 1)
    details = {"design": design, "agent": state.failed_agent, "iterates": iterates}
    with comm.together(), np.errstate(all="ignore"):
        report = monitor.conclude(outcome, rho=state.mean_rho, **details)
        if outcome.reason in (Reason.INFEASIBLE, Reason.UNBOUNDED):
            return Run(outcome.status, report, state)
        x = np.empty_like(state.x)
        for i, solution in enumerate(batch.solutions()):
            local.write(i, batch.problems[i], solution)
            x[i] = solution.point[batch.problems[i].shared]
    resumable = None if outcome.reason is Reason.GAVE_UP else (layout, state.as_start())
    return Run(outcome.status, report, state, x, resumable)


def _check_memory(graph: Graph, held: int, width: int, options: ConsensusOptions) -> None:
    """This rank holds ``held`` agents. The estimate is for the smallest local problems."""
    needed = held * (_BYTES_PER_AGENT + _BYTES_PER_ENTRY * width)
    require_memory(needed, f"Solving for {held} agents of {width} entries", "Use more ranks.")
    if options.keep_iterates:
        needed = 24.0 * options.limit * graph.num_nodes * width
        require_memory(needed, f"Keeping {options.limit} iterates", "Lower max_iters or rounds.")


def _resumed(network: DistributedLaplacian, width: int, previous: Any, layout: Any) -> Start | None:
    """Return the last iterate, if all agents have one."""
    known, start = previous or (None, None)
    count, empty = network.mine.size, np.zeros((0, width))
    if start is None or known != layout:
        start = Start(empty, empty, np.zeros(width))
    # Only one rank's rho counts, so that all of them have the same to the last bit.
    sums = network.comm.total(np.r_[len(start.x) != count, start.rho * (0 in network.mine)])
    return None if sums[0] else start._replace(rho=sums[1:])


def gather(network: DistributedLaplacian, rows: Floats) -> Floats:
    """Return an array with a row for every agent, given those of this rank's."""
    whole = np.zeros((network.num_agents, *rows.shape[1:]))
    whole[network.mine] = rows
    return network.comm.total(whole)

"""What ``method="consensus_admm"`` and ``solve_agents`` share: from agents to a report."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.consensus import admm, limits
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.partition import DistributedLaplacian
from cvxgraph.backends.consensus.progress import ConsensusReport, RoundMonitor
from cvxgraph.backends.consensus.prox.agents import Agents
from cvxgraph.backends.consensus.settings import ConsensusOptions
from cvxgraph.backends.consensus.state import Start, State
from cvxgraph.backends.status import Status
from cvxgraph.designs import design_consensus
from cvxgraph.domains.graph import Graph
from cvxgraph.routing.consensus.local import LocalProblems
from cvxgraph.routing.consensus.split import Agent
from cvxgraph.routing.contract import Call
from cvxgraph.runtime import deadline
from cvxgraph.runtime.ranks import Communicator

METHOD = "consensus_admm"


class Run(NamedTuple):
    """If there is a solution, this rank's variables and duals already hold it."""

    status: Status
    report: ConsensusReport
    state: State | None = None
    x: Floats | None = None
    resumable: Any = None

    @property
    def has_solution(self) -> bool:
        return self.state is not None and self.status in (Status.OPTIMAL, Status.USER_LIMIT)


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
    owner: Ints,
    agents: Mapping[int, Agent],
    width: int,
    options: ConsensusOptions,
    previous: Any,
    started: float,
    calls: Sequence[Call],
    sign: int,
) -> Run:
    """Solve with this rank's ``agents``. ``previous`` is the ``resumable`` of an earlier run.

    ``sign`` is 1 if the user maximises, and so the agents' costs are the objective negated.
    """
    graph, fault = design.graph, None
    shown = replace(options, verbose=options.verbose and comm.rank == 0)
    monitor = RoundMonitor(METHOD, shown, sign, started)
    with comm.together(), np.errstate(all="ignore"):
        limits.check_solve(graph, len(agents), width, options)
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
    if (reason := admm.abandoned(comm, monitor, fault)) is not None:
        with comm.together():
            message = f"{reason} while the agents' problems were compiled, so there is no point"
            report = monitor.conclude(message, (-np.inf, np.inf), design=design)
        return Run(Status.USER_LIMIT, report)

    layout = owner.tobytes(), width
    start = _resumed(network, width, previous, layout) if options.warm_start else None
    sets = map(local.feasible_set, range(len(nodes)))  # formed only if a search needs them
    with ExitStack() as exits:
        with comm.together():  # printing can fail
            exits.enter_context(monitor)
        outcome, state = admm.solve(batch, sets, network, design, options, monitor, start)
    status, message, agent, is_breakdown, bounds = outcome
    label = None if agent is None else graph._place(agent)
    message = message if agent is None else message.format(repr(label))

    iterates = None
    if options.keep_iterates:
        kept = np.reshape(state.iterates, (len(state.iterates), *state.x.shape))
        iterates = gather(network, kept.swapaxes(0, 1)).swapaxes(0, 1)
    details = {"design": design, "agent": label, "iterates": iterates}
    with comm.together(), np.errstate(all="ignore"):
        report = monitor.conclude(message, bounds, rho=state.mean_rho, **details)
        result = Run(status, report, state, state.x)
        if not result.has_solution:
            return result
        if not is_breakdown:
            result = result._replace(resumable=(layout, Start(state.x, state.potential, state.rho)))
        x = np.empty_like(state.x)
        for i, solution in enumerate(batch.solutions()):
            local.write(i, batch.problems[i], solution)
            x[i] = solution.point[batch.problems[i].shared]
    return result._replace(x=x)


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

"""What ``method="consensus_admm"`` and ``solve_agents`` share: from agents to a report."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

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


class Resumable(NamedTuple):
    """What a run leaves for a warm start. ``written`` holds the shared variables' values.

    The ``design`` is kept if it was asked for by its name alone.
    """

    layout: tuple[Any, ...]
    start: Start
    written: Floats | None
    design: ConsensusDesign | None


class Run(NamedTuple):
    """If there is a solution ``x``, this rank's variables and duals already hold it."""

    status: Status
    report: ConsensusReport
    state: State | None = None
    x: Floats | None = None
    resumable: Resumable | None = None


def agree_on_design(
    comm: Communicator,
    graph: Graph,
    options: ConsensusOptions,
    started: float,
    previous: Resumable | None,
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
            if previous and (last := previous.design) and last.graph is graph:
                given = last if last.name == given else given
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
    previous: Resumable | None,
    started: float,
    calls: Sequence[Call],
) -> Run:
    """Run the rounds."""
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
    mine = [agents[n] for n in nodes]
    start = _warm_start(comm, mine, coupling, previous, layout) if options.warm_start else None
    sets = map(local.feasible_set, range(len(nodes)))  # formed only if a search needs them
    with ExitStack() as exits:
        with comm.together():  # printing can fail
            exits.enter_context(monitor)
        outcome, state = admm.solve(batch, coupling, sets, network, design, options, monitor, start)

    iterates = None
    if options.keep_iterates:
        kept = np.reshape(state.iterates, (len(state.iterates), *state.x.shape))
        iterates = network.gather(kept.swapaxes(0, 1)).swapaxes(0, 1)
    details = {"design": design, "agent": state.failed_agent, "iterates": iterates}
    with comm.together(), np.errstate(all="ignore"):
        report = monitor.conclude(outcome, rho=state.mean_rho, **details)
        if outcome.reason in (Reason.INFEASIBLE, Reason.UNBOUNDED):
            return Run(outcome.status, report, state)
        x = np.empty_like(state.x)
        for i, solution in enumerate(batch.solutions()):
            local.write(i, batch.problems[i], solution)
            x[i] = solution.point[batch.problems[i].shared]
    named = design if isinstance(options.design, str) else None
    written = None if coupling.limits else _values(mine, coupling.common)
    resumable = (
        None
        if outcome.reason is Reason.GAVE_UP
        else Resumable(layout, state.as_start(), written, named)
    )
    return Run(outcome.status, report, state, x, resumable)


def _check_memory(graph: Graph, held: int, width: int, options: ConsensusOptions) -> None:
    """This rank holds ``held`` agents. The estimate is for the smallest local problems."""
    needed = held * (_BYTES_PER_AGENT + _BYTES_PER_ENTRY * width)
    require_memory(needed, f"Solving for {held} agents of {width} entries", "Use more ranks.")
    if options.keep_iterates:
        needed = 24.0 * options.limit * graph.num_nodes * width
        require_memory(needed, f"Keeping {options.limit} iterates", "Lower max_iters or rounds.")


def _warm_start(
    comm: Communicator,
    agents: Sequence[Agent],
    coupling: Coupling,
    previous: Resumable | None,
    layout: Any,
) -> Start | Floats | None:
    """Return the last iterate, or the variables' values if the user has since set those."""
    values = None if coupling.limits else _values(agents, coupling.common)
    if not comm.all(values is not None):
        values = None
    if previous and values is not None:
        is_kept = previous.written is not None and np.array_equal(values, previous.written)
        previous = previous if is_kept else None
    if not comm.all(previous is not None and previous.layout == layout):
        return values
    assert previous is not None
    # Only one rank's numbers count, so that all of them have the same to the last bit.
    rho, unit = comm.broadcast((previous.start.rho, previous.start.unit))
    return previous.start._replace(rho=rho, unit=unit)


def _values(agents: Sequence[Agent], width: int) -> Floats | None:
    """Return the entries on which they agree, unless one has no finite value."""
    values = [x.value for agent in agents for x in agent.shared]
    if any(value is None or sp.issparse(value) for value in values):
        return None
    entries = np.concatenate([np.empty(0), *map(np.ravel, values)]).reshape(len(agents), width)
    return entries if np.isfinite(entries).all() else None

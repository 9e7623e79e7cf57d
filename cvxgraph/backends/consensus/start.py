"""Where the rounds start: at zero, at the last solve's iterate, or at the variables' values.

At the optimum, each agent's multiplier is minus its subgradient. One round under a very large
penalty hardly moves the agents, and so it gives those.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.partition import DistributedLaplacian
from cvxgraph.backends.consensus.prox.agents import Agents
from cvxgraph.backends.consensus.prox.local import LocalFailure
from cvxgraph.backends.consensus.state import Start, State, geometric_mean
from cvxgraph.backends.consensus.tuning import ADMM
from cvxgraph.backends.monitor import Monitor
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.linalg.multigrid.poisson import Poisson
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.runtime import deadline

_ACCURACY = 1e-7  # of the potential, whose conductances have single precision


def first_state(
    agents: Agents,
    coupling: Coupling,
    network: DistributedLaplacian,
    design: ConsensusDesign,
    monitor: Monitor,
    given: Start | Floats | None,
    unit: Floats,
    rho: float | None,
) -> State:
    """``given`` is an iterate, or without shared limits, x alone.

    ``unit`` is the first rho that the data suggest, and ``rho`` is the user's.
    """
    q, zeros = design._diagonal[network.mine], np.zeros((network.mine.size, agents.width))
    start, fault = Start(zeros, zeros, unit, unit), None
    if isinstance(given, Start):
        # After a change of units, the last multipliers and penalties are worse than none.
        if 1 / ADMM.new_unit < geometric_mean(unit / given.unit) < ADMM.new_unit:
            start = given._replace(unit=unit)
    elif given is not None:
        mean = network.comm.total(given.sum(axis=0)) / network.num_agents
        held = Start(zeros + mean, zeros, ADMM.holding_penalty * unit, unit)
        trial = State(agents, coupling, network, q, held)
        with deadline.watching(monitor.overrun):
            trial.advance()
        fault = None if isinstance(trial.fault, LocalFailure) else trial.fault
        if network.comm.all(trial.fault is None) and _is_near(trial, mean):
            potential = _potential(design, network.gather(-trial.subgradients))
            start = Start(held.x, potential[network.mine], unit, unit)
    if rho is not None:
        start = start._replace(rho=np.full(unit.size, float(rho)))
    state = State(agents, coupling, network, q, start)
    state.fault = fault
    return state


def _is_near(trial: State, mean: Floats) -> bool:
    """Far from the optimum the agents pull the same way, or a constraint moves one of them.

    The local solvers' errors grow with x, and may hide that.
    """
    network, pull = trial.network, trial.subgradients
    noise = (trial.agents.errors() + ROUNDING)[:, None] * trial.penalty * np.linalg.norm(mean)
    squares = [np.vdot(each, each) for each in (pull, noise, trial.x - mean)]
    sums = network.comm.total(np.r_[squares, pull.sum(axis=0)])
    square, unsure, moved, *net = sums / network.num_agents
    is_held = moved * (ADMM.holding_penalty / ADMM.longest_step) ** 2 <= mean @ mean
    return bool(is_held and np.dot(net, net) + unsure <= ADMM.near_residual**2 * square < np.inf)


def _potential(design: ConsensusDesign, multipliers: Floats) -> Floats:
    """Solve the design's Laplacian for the multipliers, less their mean."""
    potential = np.zeros_like(multipliers)
    if design.graph.num_nodes > 1:
        poisson, unit = Poisson(len(potential), None), design.weights.max()
        tail, head = np.ascontiguousarray(design.graph._ends.T, np.uint32)
        poisson.set_edges(Edges(tail, head, (design.weights / unit).astype(np.float32)), unit)
        for column, own in zip(potential.T, multipliers.T, strict=True):
            column[:] = poisson.solve(own - own.mean(), _ACCURACY * np.abs(own).sum())
    return potential

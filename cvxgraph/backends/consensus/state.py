"""One round of consensus ADMM, with q the degree plus the proximal weight, and y the multipliers.

    x <- prox of f / (rho q) at x - (L x + y / rho) / q,    y <- y + rho L x

The product rho q is an agent's ``penalty``. ``rho`` has a value for each entry of x, which amounts
to a change of that entry's unit. The multipliers are L times the nodes' ``potential``, whose
differences give the multipliers of the edges.

A shared limit is met by the same iteration on its price, with 1 / rho in place of rho, and the
agent's dual function in place of f. By Moreau's identity that prox comes from the agent's own, in
its allocation t. With n agents, a limit b, and c the centre for the price,

    t <- prox of f q / rho at b / n - c q / rho,    price <- c + (t - b / n) rho / q
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.partition import DistributedLaplacian
from cvxgraph.backends.consensus.prox.agents import Agents


class Start(NamedTuple):
    """What a later solve needs to go on from this one. ``x`` holds the state's ``copies``,
    and ``unit`` is the first rho that the data suggested.
    """

    x: Floats
    potential: Floats
    rho: Floats
    unit: Floats


class State:
    """``x`` holds the agents' shared entries. The ``copies`` that they send to their neighbours
    are the same, but with a price in place of each allocation.

    A rank that fails keeps the ``fault``, and sends its last copies so that no neighbour waits.
    """

    def __init__(
        self,
        agents: Agents,
        coupling: Coupling,
        network: DistributedLaplacian,
        q: Floats,
        start: Start,
    ) -> None:
        self.agents, self.coupling, self.network, self.q = agents, coupling, network, q[:, None]
        self.even_share = coupling.totals / network.num_agents
        self.x, self.copies, self.potential = start.x, start.x, start.potential
        self.multipliers = network.disagreement(self.potential)
        self.disagreement = network.disagreement(self.copies)
        self.fault: BaseException | None = None
        self.failed_agent: Hashable = None
        self.centres, self._unit = self.x, start.unit
        self.iterates: list[Floats] = []
        self.set_rho(start.rho)

    def set_rho(self, rho: Floats) -> None:
        is_common = np.arange(rho.size) < self.coupling.common
        self.rho, self.mean_rho, self._is_prepared = rho, geometric_mean(rho), False
        self.copy_rho = np.where(is_common, rho, 1 / rho)
        self.penalty = np.where(is_common, rho * self.q, rho / self.q)

    @property
    def subgradients(self) -> Floats:
        """A subgradient of each agent's cost at its x, by the optimality of the last prox."""
        return self.penalty * (self.centres - self.x)

    def as_start(self) -> Start:
        return Start(self.copies, self.potential, self.rho, self._unit)

    def advance(self, *, idle: bool = False) -> None:
        if self.fault is None and not idle:
            try:
                self._move()
            except BaseException as error:
                self.fault = error
        self.disagreement = self.network.disagreement(self.copies)
        self.multipliers = self.multipliers + self.copy_rho * self.disagreement
        self.potential = self.potential + self.copy_rho * self.copies

    def _move(self) -> None:
        if not self._is_prepared:
            self.agents.prepare(self.penalty)
            self._is_prepared = True
        centres = self.copies - (self.disagreement + self.multipliers / self.copy_rho) / self.q
        priced = np.s_[:, self.coupling.common :]
        if self.coupling.limits:
            centres[priced] = self.even_share - centres[priced] / self.penalty[priced]
        self.centres = centres
        self.x = self.copies = self.agents.prox(centres)
        if self.coupling.limits:
            self.copies = self.x.copy()
            self.copies[priced] = -self.subgradients[priced]


def geometric_mean(rho: Floats) -> float:
    """It is exact if all entries are equal."""
    return float(rho[0] * np.exp(np.log(rho / rho[0]).mean()))

"""One round of consensus ADMM, with q the degree plus the proximal weight, and y the multipliers.

    x <- prox of f / (rho q) at x - (L x + y / rho) / q,    y <- y + rho L x

The product rho q is an agent's ``penalty``. ``rho`` has a value for each entry of x, which amounts
to a change of that entry's unit. The multipliers are L times the nodes' ``potential``, whose
differences give the multipliers of the edges.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.partition import DistributedLaplacian
from cvxgraph.backends.consensus.prox.agents import Agents


class Start(NamedTuple):
    """What a later solve needs to go on from this one."""

    x: Floats
    potential: Floats
    rho: Floats


class State:
    """A rank that fails keeps the ``fault``, and sends its last x so that no neighbour waits."""

    def __init__(
        self, agents: Agents, network: DistributedLaplacian, q: Floats, start: Start
    ) -> None:
        self.agents, self.network, self.q = agents, network, q[:, None]
        self.x, self.potential = start.x, start.potential
        self.multipliers = network.disagreement(self.potential)
        self.disagreement = network.disagreement(self.x)
        self.fault: BaseException | None = None
        self.failed_agent: Hashable = None
        self.centres = self.x
        self.iterates: list[Floats] = []
        self.set_rho(start.rho)

    def set_rho(self, rho: Floats) -> None:
        self.rho, self.penalty, self._is_prepared = rho, rho * self.q, False
        self.mean_rho = float(rho[0] * np.exp(np.log(rho / rho[0]).mean()))

    @property
    def subgradients(self) -> Floats:
        """A subgradient of each agent's cost at its x, by the optimality of the last prox."""
        return self.penalty * (self.centres - self.x)

    def as_start(self) -> Start:
        return Start(self.x, self.potential, self.rho)

    def advance(self, *, idle: bool = False) -> None:
        if self.fault is None and not idle:
            try:
                self._move()
            except BaseException as error:
                self.fault = error
        self.disagreement = self.network.disagreement(self.x)
        self.multipliers = self.multipliers + self.rho * self.disagreement
        self.potential = self.potential + self.rho * self.x

    def _move(self) -> None:
        if not self._is_prepared:
            self.agents.prepare(self.penalty)
            self._is_prepared = True
        self.centres = self.x - (self.disagreement + self.multipliers / self.rho) / self.q
        self.x = self.agents.prox(self.centres)

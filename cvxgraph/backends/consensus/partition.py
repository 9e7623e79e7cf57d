"""One rank's rows of the Laplacian, and the exchange with neighbours that a product needs."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.runtime.ranks import Communicator

_SMALL = 10_000  # entries, up to which a dense product is faster however few of them are used


def partition(laplacian: Sparse, ranks: int) -> Ints:
    """Return each agent's rank: equal shares, of agents that lie close in the graph."""
    count = laplacian.shape[0]
    owner = np.empty(count, dtype=int)
    order = reverse_cuthill_mckee(sp.csr_matrix(laplacian), symmetric_mode=True)
    owner[order] = np.arange(count) * ranks // count
    return owner


class DistributedLaplacian:
    """``owner`` gives each agent's rank, and ``width`` is the length of an agent's vector."""

    def __init__(self, laplacian: Sparse, owner: Ints, width: int, comm: Communicator) -> None:
        self.comm, self.num_agents = comm, owner.size
        self.mine = np.flatnonzero(owner == comm.rank)
        rows = laplacian[self.mine]
        seen = np.union1d(self.mine, rows.indices)
        self._rows = sp.csr_array(rows[:, seen])
        self._known = np.zeros((seen.size, width))
        self._own = np.searchsorted(seen, self.mine)
        peers = np.setdiff1d(owner[seen], comm.rank).tolist()
        self._slots = {peer: np.flatnonzero(owner[seen] == peer) for peer in peers}
        self._inbox = {peer: np.empty((slots.size, width)) for peer, slots in self._slots.items()}
        self._wanted = {
            peer: np.flatnonzero(np.diff(self._rows[:, slots].indptr))
            for peer, slots in self._slots.items()
        }
        if self.mine.size * seen.size <= max(_SMALL, 4 * self._rows.nnz):
            self._rows = self._rows.toarray()

    def disagreement(self, x: Floats) -> Floats:
        """Return this rank's rows of ``L @ x``. Each neighbouring rank must call it too."""
        if not self._slots:
            return self._rows @ x
        self.comm.exchange({peer: x[rows] for peer, rows in self._wanted.items()}, self._inbox)
        self._known[self._own] = x
        for peer, slots in self._slots.items():
            self._known[slots] = self._inbox[peer]
        return self._rows @ self._known

    def gather(self, rows: Floats) -> Floats:
        """Return an array with a row for every agent, given those of this rank's."""
        whole = np.zeros((self.num_agents, *rows.shape[1:]))
        whole[self.mine] = rows
        return self.comm.total(whole)

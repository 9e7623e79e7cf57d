"""The ranks of the keyword ``comm``, on all of which an error of one is raised."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import cvxpy as cp

from cvxgraph.routing.errors import StructureError
from cvxgraph.runtime.ranks import Communicator, communicator_of

_ERRORS = StructureError, cp.SolverError, cp.error.DCPError, cp.error.ParameterError


def ranks_of(comm: Any) -> AbstractContextManager[Communicator]:
    return communicator_of(comm, _ERRORS)


@contextmanager
def failing_together(keywords: Mapping[str, Any]) -> Iterator[None]:
    """Raise on every rank of ``comm`` if the block raises on one."""
    with ranks_of(keywords.get("comm")) as ranks, ranks.together():
        yield

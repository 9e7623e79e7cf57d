"""Compiling an agent's problem once, and putting its solution into the user's variables."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph.atoms import conic, internals
from cvxgraph.atoms.base import fortran
from cvxgraph.backends.consensus.local import LocalProblem, Solution
from cvxgraph.routing.consensus.split import Agent


class Compiled:
    """``data.shared`` lists the shared variables' entries, each variable in C order."""

    def __init__(self, agent: Agent, label: Any) -> None:
        cost = sum(agent.terms, cp.Constant(0))
        used = {v.id for item in [cost, *agent.constraints] for v in item.variables()}
        # cvxpy replaces a variable that has attributes, so a plain copy marks its place.
        handles, links = [], []
        for x in agent.shared:
            is_plain = all(flag is None or flag is False for flag in x.attributes.values())
            handles.append(x if is_plain and x.id in used else cp.Variable(x.size))
            if handles[-1] is not x:
                links.append(handles[-1] == conic.flat(x))
        self._problem = cp.Problem(cp.Minimize(cost), [*agent.constraints, *links])
        self._form = form = internals.QuadraticForm.of(self._problem)

        arrays = form.quadratic.data, form.cost, form.rows.data
        is_bound = np.zeros(form.offset.size, dtype=bool)
        is_bound[form.cones.zero : form.cones.zero + form.cones.nonneg] = True
        is_void = is_bound & np.isinf(form.offset)
        if not all(np.isfinite(array).all() for array in (*arrays, form.offset[~is_void])):
            raise ValueError(f"the problem of agent {label!r} holds NaN or infinite data")
        # An infinite bound becomes 0 <= 1, or 0 <= -1.
        rows = sp.csc_array(sp.diags_array(1.0 - is_void) @ form.rows) if is_void.any() else form.rows
        offset = np.where(is_void, np.sign(form.offset), form.offset)
        shared = np.concatenate([form.columns[x.id] + np.argsort(fortran(x.shape)) for x in handles])
        self.data = LocalProblem(form.quadratic, form.cost, rows, offset, form.cones, shared)

    def write(self, solution: Solution) -> None:
        """Set the agent's variables, and the duals of its constraints."""
        self._form.write(self._problem, solution.point, solution.duals)

"""Compiling an agent's problem once, and putting its solution into the user's variables."""

import contextlib
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.adapter import internals
from cvxgraph.atoms import conic
from cvxgraph.atoms.base import fortran
from cvxgraph.backends.consensus.prox.local import LocalFailure, LocalProblem, Solution
from cvxgraph.routing.consensus.split import Agent
from cvxgraph.routing.errors import StructureError

_INWARD_STEPS = np.logspace(-14, -6, 9)


class Compiled:
    """``data.shared`` lists the shared variables' entries, each variable in C order."""

    def __init__(self, agent: Agent, label: Any) -> None:
        self._agent, self._label = agent, label
        cost = sum(agent.terms, cp.Constant(0))
        used = {v.id for item in [cost, *agent.constraints] for v in item.variables()}
        # cvxpy replaces a variable that has attributes, so a plain copy marks its place.
        placeholders, copies = [], []
        for x in agent.shared:
            is_plain = all(flag is None or flag is False for flag in x.attributes.values())
            placeholders.append(x if is_plain and x.id in used else cp.Variable(x.size))
            used.discard(x.id)  # a variable that is shared twice needs two places
            if placeholders[-1] is not x:
                copies.append(placeholders[-1] == conic.flat(x))
        # cvxpy compiles for SCS only what has a constraint.
        constraints = [*agent.constraints, *copies] or [cp.Variable() == 0]
        self._problem = cp.Problem(cp.Minimize(cost), constraints)
        try:
            self._form = form = internals.ConicForm.of(
                self._problem, placeholders[0], quadratic=True
            )
        except cp.SolverError as error:
            raise StructureError(
                f"the problem of agent {label!r} has no conic form that consensus_admm takes. Use "
                "a bare solve(), to hand the problem to cvxpy's solvers."
            ) from error
        except ValueError as error:
            raise ValueError(f"bad data in the problem of agent {label!r}: {error}") from None

        arrays = form.quadratic.data, form.cost, form.rows.data
        is_bound = np.zeros(form.offset.size, dtype=bool)
        is_bound[form.cones.zero : form.cones.zero + form.cones.nonneg] = True
        is_void = is_bound & np.isinf(form.offset)
        if not all(np.isfinite(array).all() for array in (*arrays, form.offset[~is_void])):
            raise ValueError(f"the problem of agent {label!r} holds NaN or infinite data")
        # An infinite bound becomes 0 <= 1, or 0 <= -1.
        rows = sp.csc_array(form.rows)
        rows.data *= is_void[rows.indices] - 1.0
        offset = np.where(is_void, np.sign(form.offset), form.offset)
        places = [form.columns[x.id] + np.argsort(fortran(x.shape)) for x in placeholders]
        objective = sp.csc_array(form.quadratic), form.cost, form.constant
        self.data = LocalProblem(*objective, rows, offset, form.cones, np.concatenate(places))

    def feasible_set(self) -> LocalProblem | None:
        """Compile the constraints and the cost's domain alone. Return None if there are none."""
        agent = self._agent
        domains = [
            *(c for x in agent.shared for c in x.domain),
            *self._problem.objective.expr.domain,
        ]
        constraints = [*agent.constraints, *(c for c in domains if c.is_dcp())]
        return (
            Compiled(Agent(agent.shared, [], constraints), self._label).data
            if constraints
            else None
        )

    def write(self, solution: Solution) -> None:
        """Set the agent's variables, and the duals of its constraints.

        A solver may leave the point just outside the domain of a root or an entropy, which then has
        no value. The point is then moved inside, by about the same distance.
        """
        if self._has_value(solution.point, solution.duals):
            return
        with contextlib.suppress(LocalFailure):
            inward = self.data.interior_point(1e-9).point - solution.point
            for step in _INWARD_STEPS:
                if self._has_value(solution.point + step * inward, solution.duals):
                    return
        self._has_value(solution.point, solution.duals)

    def _has_value(self, point: Floats, duals: Floats) -> bool:
        with np.errstate(all="ignore"):
            self._form.write(self._problem, point, duals)
        return bool(np.isfinite(self._problem.value))

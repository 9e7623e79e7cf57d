"""Reading a spectral design problem as the terms of a game, or saying why it is not one."""

from dataclasses import dataclass
from typing import NoReturn

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.spectral.model.functions import FUNCTIONS
from cvxgraph.domains.checks import stray_node
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parse.parts import Part, Role
from cvxgraph.routing.parse.problem import Rows
from cvxgraph.routing.presolve import singletons
from cvxgraph.routing.spectral.model import SpectralModel

METHOD = "online_primal_dual"


@dataclass(frozen=True)
class Formation:
    """Maximise ``constant + coefficient * (objective - price * sum(x))`` with ``sum(x) <= budget``.

    ``offers`` holds the edge of each entry of x that has an effect, in the order of the edges.
    """

    variable: cp.Variable
    base: EdgeList
    offers: dict[int, Edge]
    budget: float | None
    price: float
    coefficient: float
    constant: float


def read(problem: cp.Problem, model: SpectralModel) -> Formation:
    variable = _only_variable(problem, model)
    (term,), rest = model.instance.spectral_terms, model.instance.rest
    budget, price = _budget(model), _price(rest.cost) / term.coefficient
    # With one candidate, the budget is read as a bound.
    if variable.size == 1 and rest.polytope.upper[0] < 1:
        budget = float(rest.polytope.upper[0])
    else:
        _check_side(model, variable, is_upper=True)
    _check_side(model, variable, is_upper=False)
    if budget is not None and price:
        refuse("takes a budget or a price, but the problem has both")

    ends, fixed = np.column_stack([term.tail, term.head]), term.weights.offset
    entries = term.weights.sparse.tocoo(copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    if (entries.data < 0).any() or (fixed < 0).any() or np.unique(entries.col).size < entries.nnz:
        refuse(
            f"needs each entry of {variable.name()} to add to the weight of one edge, "
            f"which is not so in {Part(model.uses[0].atom)}"
        )
    base = EdgeList.of(term.size, ends[fixed > 0], fixed[fixed > 0])
    if (stray := stray_node(term.size, base.ends)) is not None:
        label = model.uses[0].atom.spec.graph._place
        refuse(
            "starts from a connected base graph, but this one is disconnected: "
            f"nothing joins {label(0)!r} to {label(stray)!r}"
        )
    offers = _offers(entries.col, ends[entries.row], entries.data)
    return Formation(variable, base, offers, budget, price, term.coefficient, rest.constant)


def refuse(reason: str) -> NoReturn:
    raise StructureError(f'{METHOD} {reason}. Use method="spectral", which sees every candidate.')


def _only_variable(problem: cp.Problem, model: SpectralModel) -> cp.Variable:
    """Also make sure that the design's columns are that variable's entries, and no others."""
    if len(model.uses) > 1:
        refuse(f"takes one spectral quantity, but {Part(model.uses[1].atom)} is a second")
    atom = model.uses[0].atom
    if atom.function.is_signed or atom.function.name not in FUNCTIONS:
        refuse(f"takes cvxgraph's three measures of connection, but not {Part(atom)}")
    if model.instance.spectral_terms[0].masses is not None:
        refuse(f"takes no masses, but {Part(atom)} has them")
    if model.uses[0].epigraph is not None:
        refuse(
            f"needs {model.uses[0].atom.title} as a plain term of the objective, "
            "and in no constraint"
        )
    variable, *others = problem.variables()
    if others:
        refuse(f"takes one variable, but {others[0].name()} is a second")
    if variable.ndim > 1:
        refuse(f"takes a vector with an entry per candidate, but {variable.name()} is a matrix")
    budgets = [block.part for block in model.reduced.budgets if _limits_the_sum(block)]
    for part, role in model.reduced.roles.items():
        if role is not Role.BOUNDS and not (budgets and part is budgets[0]):
            _cannot_honour(part)
    for block in [*model.reduced.budgets[1:], *model.reduced.rows]:
        _cannot_honour(block.part)
    if model.substitution.size != variable.size:
        refuse(f"decides each candidate alone, but a constraint ties entries of {variable.name()}")
    return variable


def _limits_the_sum(block: Rows) -> bool:
    if block.affine.size > 1 or block.equal:
        return False
    charges = block.affine.sparse.toarray()[0]
    return bool(charges[0] > 0 and (charges == charges[0]).all())


def _budget(model: SpectralModel) -> float | None:
    polytope = model.instance.rest.polytope
    if not polytope.limits.size:
        return None
    return float(polytope.limits[0] / polytope.budgets.data[0])


def _price(cost: Floats | None) -> float:
    if cost is None:
        return 0.0
    if np.ptp(cost) or cost[0] < 0:
        refuse(
            "takes one nonnegative price for all candidates, but the objective's run from "
            f"{cost.min():g} to {cost.max():g}"
        )
    return float(cost[0])


def _check_side(model: SpectralModel, variable: cp.Variable, *, is_upper: bool) -> None:
    polytope = model.instance.rest.polytope
    side = polytope.upper if is_upper else polytope.lower
    if not (wrong := side != float(is_upper)).any():
        return
    box = model.presolved.record(singletons)
    for part, _, held in singletons.held(box, wrong * (1.0 if is_upper else -1.0)):
        if held.any():
            _cannot_honour(part)
    entry = int(np.argmax(wrong))
    refuse(
        f"needs each entry to range from 0 to 1, but {variable.name()}[{entry}] ranges from "
        f"{polytope.lower[entry]:g} to {polytope.upper[entry]:g}"
    )


def _cannot_honour(part: Part) -> NoReturn:
    refuse(
        "takes entries from 0 to 1, with one limit on their sum or one price for each, "
        f"so it cannot honour {str(part).rstrip(',')}"
    )


def _offers(entries: Ints, ends: Ints, weights: Floats) -> dict[int, Edge]:
    rows = zip(entries.tolist(), ends.tolist(), weights.tolist(), strict=True)
    return {entry: Edge(u, v, weight) for entry, (u, v), weight in rows if u != v}

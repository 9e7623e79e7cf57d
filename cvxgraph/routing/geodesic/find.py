"""Finding the fields of a problem: its distances, gradient cones and congestion costs."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.atoms import internals
from cvxgraph.atoms.geodesic import GeodesicDistance, MetricDistance
from cvxgraph.atoms.gradient import GradientCost, GradientNorm
from cvxgraph.atoms.metric import Bordered, NuclearNorms, traces
from cvxgraph.domains.checks import check_metric
from cvxgraph.domains.domain import Domain
from cvxgraph.domains.stencil import dual_norm
from cvxgraph.linalg.symmetric import unpacking
from cvxgraph.routing import forms
from cvxgraph.routing.columns import is_symmetric
from cvxgraph.routing.forms import Form
from cvxgraph.routing.program import Part


@dataclass
class Found:
    """One field, still in cvxpy's terms.

    A distance has an ``atom``. It earns ``toll`` in the objective, or if it is used in any other
    way, ``stand_in`` is the variable that takes its place. Any other field has a ``potential``.
    In a cone, ``rows`` and ``factor`` are each group's row and coefficient.
    """

    part: Part
    domain: Domain
    weights: Any
    flow_norm: float
    power: float = 1
    toll: float = 1
    is_metric: bool = False
    atom: GeodesicDistance | None = None
    stand_in: cp.Variable | None = None
    potential: Any = None
    rows: Ints | None = None
    factor: Floats | float = 1.0


@dataclass
class Findings:
    """The fields, and the rest of the problem as a minimisation, with distances replaced.

    By now each field's ``weights``, and ``potential`` if it has one, is a ``Form`` without atoms.
    ``links`` stand for atoms of another family, and so must stay out of the budgets.
    """

    objective: Form
    variables: list[cp.Variable]
    fields: list[Found] = field(default_factory=list)
    constraints: list[Part] = field(default_factory=list)
    links: list[cp.Variable] = field(default_factory=list)
    metric_variables: list[cp.Variable] = field(default_factory=list)


def find(problem: cp.Problem) -> Findings:
    sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    written, problem = problem, _with_traces(problem)
    whole = Part(problem.objective.expr)
    with whole.blamed():
        objective = forms.read(problem.objective.expr).times(sign)
    found = Findings(objective, list(problem.variables()))
    _find_distances(problem, found)

    stand_ins = {id(f.atom): f.stand_in for f in found.fields if f.stand_in is not None}
    if stand_ins:
        direct = [f.atom for f in found.fields if f.stand_in is None]
        kept = stand_ins | {id(atom): atom for atom in direct}
        objective = forms.read(internals.substitute(problem.objective.expr, kept)).times(sign)
        found.objective = objective.without(*direct)
        for distance in found.fields:
            distance.weights = internals.substitute(distance.weights, stand_ins)
    parts = [
        Part(internals.substitute(item, stand_ins) if stand_ins else item, number, original)
        for number, (item, original) in enumerate(
            zip(problem.constraints, written.constraints, strict=True)
        )
    ]
    _find_potentials(parts, found)
    for each in found.fields:
        with each.part.blamed():
            each.weights = (_packed_metric if each.is_metric else affine_weights)(
                each.weights, found
            )
    return found


def _with_traces(problem: cp.Problem) -> cp.Problem:
    """A field's metric is positive semidefinite, so its nuclear norm is its trace."""
    roots = [problem.objective, *problem.constraints]
    nodes = [node for root in roots for node in internals.subexpressions(root)]
    metrics = {id(node.args[0]) for node in nodes if isinstance(node, MetricDistance)}
    metrics |= {id(c.args[0].args[1]) for c in problem.constraints if _is_lmi(c)}
    linear = {
        id(node): traces(node.args[0])
        for node in nodes
        if isinstance(node, NuclearNorms) and id(node.args[0]) in metrics
    }
    if not linear:
        return problem
    # A norm is known to be nonnegative, and an atom above it may rely on that to be DCP.
    linear = {key: internals.as_nonnegative(trace) for key, trace in linear.items()}
    objective, *constraints = (internals.substitute(root, linear) for root in roots)
    return cp.Problem(objective, constraints)


def _is_lmi(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, cp.PSD) and isinstance(constraint.args[0], Bordered)


def _find_distances(problem: cp.Problem, found: Findings) -> None:
    inner = [arg for atom, _ in found.objective.atoms() for arg in atom.args]
    nested = {
        id(node): node
        for root in [*inner, *problem.constraints]
        for node in internals.subexpressions(root)
        if isinstance(node, GeodesicDistance) and not node.is_constant()
    }
    tolls = {
        id(atom): (atom, -float(matrix.sum()))
        for atom, matrix in found.objective.atoms()
        if isinstance(atom, GeodesicDistance)
    }
    for key, atom in ({key: atom for key, (atom, _) in tolls.items()} | nested).items():
        route, part = atom.spec, Part(atom, role="distance")
        distance = Found(part, route.domain, atom.args[0], route.flow_norm, route.power, atom=atom)
        distance.is_metric = atom.is_metric
        if key in nested or not 0 < tolls[key][1] < np.inf:
            distance.stand_in = cp.Variable(nonneg=True, name=atom.name())
            found.variables.append(distance.stand_in)
        else:
            distance.toll = tolls[key][1]
            found.objective = found.objective.without(atom)
        found.fields.append(distance)


def _find_potentials(parts: list[Part], found: Findings) -> None:
    candidates = [cone for part in parts if (cone := _as_cone(part)) is not None]
    for atom, matrix in found.objective.atoms():
        if isinstance(atom, GradientCost) and 0 < (toll := float(matrix.sum())) < np.inf:
            part, spec = Part(atom), atom.spec
            potential, weights = atom.args
            cost = Found(part, spec.domain, weights, dual_norm(spec.norm), spec.power, toll)
            cost.potential = potential
            candidates.append(cost)

    # A gradient limit on the design itself is a smoothness constraint, not a field.
    design = {id(v) for each in found.fields + candidates for v in each.weights.variables()}
    claimed: set[int] = set()
    for each in candidates:
        variables = {id(variable) for variable in each.potential.variables()}
        if variables and not variables & (design | claimed):
            claimed |= variables
            with each.part.blamed():
                each.potential = _own_potential(each.potential, found)
            each.part.role = "gradient cone" if each.power == 1 else "congestion cost"
            found.fields.append(each)
            found.objective = found.objective.without(each.part.item)
    taken = {id(each.part) for each in found.fields}
    found.constraints += [part for part in parts if id(part) not in taken]


def _as_cone(part: Part) -> Found | None:
    """Recognise ``factor * gradient_norm(phi) + rest <= 0``, with each group in one row."""
    if _is_lmi(part.item):
        (block,) = part.item.args
        return Found(part, block.spec, block.args[1], 2, is_metric=True, potential=block.args[0])
    difference = internals.as_difference(part.item)
    norms = [node for node in internals.subexpressions(part.item) if isinstance(node, GradientNorm)]
    if difference is None or difference[1] or len(norms) != 1 or norms[0].is_constant():
        return None
    (expr, _), (atom,) = difference, norms
    spec = atom.spec
    cone = Found(part, spec.domain, None, dual_norm(spec.norm), potential=atom.args[0])
    if part.item.args[0] is atom and part.item.args[-1].shape == atom.shape == expr.shape:
        cone.weights = part.item.args[1]
        return cone

    with part.blamed():
        form = forms.read(expr)
    inner = [
        node for a, _ in form.atoms() for arg in a.args for node in internals.subexpressions(arg)
    ]
    if id(atom) not in form.parts or any(node is atom for node in inner):
        return None
    matrix = form.parts[id(atom)][1]
    one_each = matrix.nnz == form.size == atom.size and (np.diff(matrix.indptr) == 1).all()
    if not (one_each and np.unique(matrix.indices).size == atom.size and matrix.data.min() > 0):
        return None
    cone.rows = np.argsort(matrix.indices)
    cone.factor = matrix.data[cone.rows]
    rest = internals.substitute(expr, {id(atom): cp.Constant(np.zeros(atom.shape))})
    ordered = cp.reshape(rest, (atom.size,), order="C")[cone.rows]
    cone.weights = cp.multiply(-1 / cone.factor, ordered)
    return cone


def _own_potential(expr: Any, found: Findings) -> Form:
    """Return a form whose entries are distinct entries of one variable, making one if need be."""
    form = forms.read(expr)
    if len(form.parts) == 1 and not form.atoms() and not form.offset.any():
        ((variable, matrix),) = form.parts.values()
        picks = (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all()
        if picks and np.bincount(matrix.indices).max() == 1 and not is_symmetric(variable):
            return form
    variable = cp.Variable(expr.shape, name="potential")
    found.variables.append(variable)
    found.constraints.append(Part(variable == expr))
    return Form.of_source(variable)


def affine_weights(expr: Any, found: Findings) -> Form:
    """More weight never hurts, so a new variable can stand below weights that are concave."""
    form = forms.read(expr)
    stand_ins = {id(each.stand_in) for each in found.fields} | set(map(id, found.links))
    if not form.atoms() and not stand_ins & form.parts.keys():
        return form
    variable = cp.Variable(expr.shape, name="weights")
    found.variables.append(variable)
    found.constraints.append(Part(variable <= expr))
    return Form.of_source(variable)


def _packed_metric(expr: Any, found: Findings) -> Form:
    if isinstance(expr, cp.Variable) and is_symmetric(expr):
        known = found.metric_variables
        if all(other is not expr and other.shape[-1] == expr.shape[-1] for other in known):
            known.append(expr)
    form = forms.read(expr)
    if form.atoms():  # an affine atom that only cvxpy can expand
        variable = cp.Variable(expr.shape, symmetric=True, name="metric")
        found.variables.append(variable)
        found.constraints.append(Part(variable == expr))
        return _packed_metric(variable, found)

    # The value at one arbitrary point shows whether an affine expression is symmetric.
    rng, sample = np.random.default_rng(0), form.offset.copy()
    for variable, matrix in form.parts.values():
        value = rng.random(variable.shape)
        sample += matrix @ np.ravel(value + value.mT if is_symmetric(variable) else value)
    check_metric(
        "W at a sample point" if form.parts else "W",
        sample.reshape(expr.shape),
        semidefinite=not form.parts,
    )
    return form.mapped(unpacking(expr.shape).T.tocsr())

"""Finding the blocks of a problem: flow costs, arrival times, cones and congestion costs."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.adapter import internals
from cvxgraph.atoms import conic
from cvxgraph.atoms.arrival import ArrivalTime, Spread
from cvxgraph.atoms.flow_cost import Commodity, DemandCost, FlowCost, gauge_on
from cvxgraph.atoms.geodesic import GeodesicDistance
from cvxgraph.atoms.gradient import GradientCost, GradientNorm
from cvxgraph.atoms.inputs.no_data import cleaned_weights
from cvxgraph.atoms.transport import TransportCost
from cvxgraph.backends.geodesic.gauges.base import Gauge
from cvxgraph.domains.domain import Domain
from cvxgraph.domains.stencil import dual_norm
from cvxgraph.routing.geodesic import metrics
from cvxgraph.routing.masks import no_data
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.columns import is_symmetric
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Part, Role
from cvxgraph.routing.parse.remainder import AtomUse, Remainder


@dataclass
class BlockSpec:
    """One block, still in cvxpy's terms.

    The cost of a ``commodity`` counts ``multiple`` times in its ``atom``. It has a ``coefficient``
    in the objective, or else an ``entry`` of an ``epigraph`` variable. The blocks of one atom are
    consecutive, and share their ``part`` and their ``weights``.

    Any other block has a ``potential``. In a cone, ``rows`` and ``factor`` are each group's row in
    the constraint, and its factor there. An arrival time has a ``spread``, and its potential is the
    variable that stands for it.
    """

    part: Part
    domain: Domain
    weights: Any
    gauge: Gauge
    coefficient: float = 1
    atom: FlowCost | None = None
    epigraph: cp.Variable | None = None
    potential: Any = None
    rows: Ints | None = None
    factor: Floats | float = 1.0
    commodity: Commodity | None = None
    multiple: float = 1.0
    entry: int = 0
    spread: Spread | None = None

    @property
    def role(self) -> Role:
        if self.spread is not None:
            return Role.ARRIVAL_TIME
        if isinstance(self.atom, GeodesicDistance):
            return Role.DISTANCE
        if self.atom is not None:
            return Role.TRANSPORT_COST if isinstance(self.atom, TransportCost) else Role.TRAVEL_COST
        return Role.GRADIENT_CONE if self.gauge.limits_slopes else Role.CONGESTION_COST


def find(problem: cp.Problem, masks: no_data.Masks) -> tuple[Remainder, list[BlockSpec]]:
    """Each block's ``weights``, and ``potential`` if it has one, is returned as a ``Form``."""
    summands: dict[int, list[tuple[float, Commodity]]] = {}

    def commodities(atom: FlowCost) -> list[tuple[float, Commodity]]:
        if id(atom) not in summands:
            summands[id(atom)] = atom.commodities()
        return summands[id(atom)]

    def multiples(atom: FlowCost) -> Floats | None:
        is_sum = isinstance(atom, DemandCost)
        return np.array([multiple for multiple, _ in commodities(atom)]) if is_sum else None

    clean = metrics.with_traces(no_data.without_no_data(problem))
    remainder = Remainder.of(clean, FlowCost | ArrivalTime, problem, multiples)
    if masks:
        remainder.declared = [no_data.cleaned(item, masks) for item in remainder.declared]
    blocks = [
        _of_arrival(use, remainder)
        if isinstance(use.atom, ArrivalTime)
        else _of_atom(use, commodities(use.atom)[0][1], remainder)
        for use in remainder.uses
    ]
    blocks += _take_potentials(remainder, blocks)
    # Blocks with the same concave weights share the variable that stands below them.
    keys = [(id(each.weights), id(each.domain), type(each.gauge)) for each in blocks]
    read = {
        key: _weights(each, remainder) for key, each in dict(zip(keys, blocks, strict=True)).items()
    }
    for key, each in zip(keys, blocks, strict=True):
        each.weights = read[key]
    return remainder, [
        block
        for each in blocks
        for block in ([each] if each.atom is None else _by_commodity(each, commodities(each.atom)))
    ]


def _weights(block: BlockSpec, remainder: Remainder) -> Form:
    with block.part.blamed():
        expr = cleaned_weights(block.weights, block.domain._unused, solving=True)
        if (reader := metrics.READERS.get(type(block.gauge))) is not None:
            return reader(expr, remainder)
        return remainder.affine_weights(expr)[0]


def _of_atom(use: AtomUse, first: Commodity, remainder: Remainder) -> BlockSpec:
    atom, epigraph = use.atom, use.epigraph
    cost = atom.gauge(first), use.coefficient or 1.0
    if first.is_empty and epigraph is not None:  # no block is needed to know its length
        remainder.constraints.append(Part(epigraph <= 0))
        epigraph = None
    return BlockSpec(Part(atom), first.domain, use.weights, *cost, atom, epigraph)


def _of_arrival(use: AtomUse, remainder: Remainder) -> BlockSpec:
    spread, times = use.atom.spec, Form.of_source(use.epigraph)
    remainder.declared.append(conic.flat(use.epigraph)[spread.sources] <= 0)
    part = Part(use.atom)
    return BlockSpec(part, spread.domain, use.weights, spread.gauge, potential=times, spread=spread)


def _by_commodity(whole: BlockSpec, summands: list[tuple[float, Commodity]]) -> list[BlockSpec]:
    return [
        replace(
            whole,
            coefficient=whole.coefficient * (multiple if whole.epigraph is None else 1.0),
            commodity=commodity,
            multiple=multiple,
            entry=entry,
        )
        for entry, (multiple, commodity) in enumerate(summands)
    ]


def _take_potentials(remainder: Remainder, distances: list[BlockSpec]) -> list[BlockSpec]:
    """Take the gradient cones and congestion costs out of the remainder."""
    parts, remainder.constraints, blocks = remainder.constraints, [], []
    candidates = [cone for part in parts if (cone := _as_cone(part)) is not None]
    for atom, matrix in remainder.objective.atoms():
        if isinstance(atom, GradientCost) and 0 < (coefficient := float(matrix.sum())) < np.inf:
            part, spec = Part(atom), atom.spec
            potential, weights = atom.args
            gauge = gauge_on(spec.domain, dual_norm(spec.norm), spec.power)
            cost = BlockSpec(part, spec.domain, weights, gauge, coefficient)
            cost.potential = potential
            candidates.append(cost)

    # A gradient limit on the design itself is a smoothness constraint, not a block.
    design = {id(v) for each in distances + candidates for v in each.weights.variables()}
    claimed = set(map(id, remainder.epigraphs))
    for each in candidates:
        variables = {id(variable) for variable in each.potential.variables()}
        if variables and not variables & (design | claimed):
            claimed |= variables
            with each.part.blamed():
                each.potential = _own_potential(each.potential, remainder)
            blocks.append(each)
            remainder.objective = remainder.objective.without(each.part.item)
    taken = {id(each.part) for each in blocks}
    remainder.constraints += [part for part in parts if id(part) not in taken]
    return blocks


def _as_cone(part: Part) -> BlockSpec | None:
    """Recognise ``factor * gradient_norm(phi) + rest <= 0``, with each group in one row."""
    if (lmi := metrics.as_cone(part.item)) is not None:
        return BlockSpec(part, *lmi[:3], potential=lmi[3])
    difference = internals.as_difference(part.item)
    norms = [node for node in internals.subexpressions(part.item) if isinstance(node, GradientNorm)]
    if difference is None or difference[1] or len(norms) != 1 or norms[0].is_constant():
        return None
    (expr, _), (atom,) = difference, norms
    spec = atom.spec
    gauge = gauge_on(spec.domain, dual_norm(spec.norm))
    cone = BlockSpec(part, spec.domain, None, gauge, potential=atom.args[0])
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


def _own_potential(expr: Any, remainder: Remainder) -> Form:
    """Return a form whose entries are distinct entries of one variable, making one if need be."""
    form = forms.read(expr)
    if len(form.parts) == 1 and not form.atoms() and not form.offset.any():
        ((variable, matrix),) = form.parts.values()
        picks = (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all()
        if picks and np.bincount(matrix.indices).max() == 1 and not is_symmetric(variable):
            return form
    variable = cp.Variable(expr.shape, name="potential")
    remainder.variables.append(variable)
    remainder.constraints.append(Part(variable == expr))
    return Form.of_source(variable)

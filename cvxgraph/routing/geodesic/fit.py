"""What keeps a model from the methods that take only one distance, bounds and one budget."""

from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.routing.geodesic.model import Binding, GeodesicModel
from cvxgraph.routing.parse.parts import Part, Role

_PLAIN_ROLES = Role.BOUNDS, Role.TIES, Role.BUDGET


def flow_obstacle(model: GeodesicModel) -> str | None:
    return obstacle(model, needs_edges=True)


def obstacle(model: GeodesicModel, *, needs_edges: bool = False) -> str | None:
    """Return what is in the way, as the rest of a sentence, or None."""
    if not model.bindings:
        return "takes one distance, but the problem has none."
    first, *others = model.bindings
    spec = first.spec
    if spec.role is Role.TRAVEL_COST and others:
        return f"takes one distance, but {spec.part} sums several."
    if others:
        return f"takes one distance, but {others[0].spec.part} is a second."
    if not spec.gauge.is_norm:
        return f"takes neither congestion nor a metric field, but {spec.part} has one."
    if spec.role is not Role.DISTANCE and spec.atom is not None and not _is_distance(first):
        return f"takes one distance, but {spec.part} has more than two ends."
    where = f"but {spec.part} is on {spec.domain!r}."
    if needs_edges and spec.domain._widest > 1:
        return f"takes a graph in which each edge has its own weight, {where}"
    if not spec.gauge.sweeps(spec.domain._stencil()):
        return f"needs a distance that one sweep gives, as on an upwind grid, {where}"

    for part, role in model.reduced.roles.items():
        if role not in _PLAIN_ROLES:
            return f"takes bounds and one budget on the weights, but {part} is neither."
    if len(budgets := model.reduced.budgets) > 1:
        return f"takes one budget, but {budgets[1].part} is a second."
    if first.is_unbounded:
        return None
    instance = model.instance
    if (
        not first.is_active
        or instance.blocks[0].target is None
        or instance.blocks[0].epigraph_nodes.size
    ):
        return f"maximises one distance and nothing else, but {spec.part} has another use."
    if instance.cost is not None:
        return "maximises one distance and nothing else, but the objective has a further term."
    if not instance.polytope.is_packing and not WeightSpace.can_top_up(instance):
        return f"takes a budget that no weight lowers, but {budgets[0].part} is not one."
    if not WeightSpace.accepts(instance):
        for part, role in model.reduced.roles.items():
            if role is Role.TIES and _touches_weights(model, part):
                return f"needs weights that move independently, but {part} ties some together."
        return f"needs a variable of its own to raise each weight, which {spec.part} lacks."
    return None


def _is_distance(binding: Binding) -> bool:
    return (block := binding.placed.block) is None or block.target is not None


def _touches_weights(model: GeodesicModel, part: Part) -> bool:
    feeds = abs(model.bindings[0].weights.sparse).sum(axis=0)
    return any(feeds[model.columns.span(variable)].any() for variable in part.item.variables())

"""What keeps a model from the methods that take only one distance, bounds and one budget."""

from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.routing.geodesic.model import Binding, GeodesicModel
from cvxgraph.routing.parse.parts import Part, Role

_PLAIN_ROLES = Role.BOUNDS, Role.TIES, Role.BUDGET


class _Lazy:
    """A sentence that is formed only if it is shown, since printing an expression is slow."""

    def __init__(self, template: str, *items: object) -> None:
        self._template, self._items = template, items

    def __str__(self) -> str:
        return self._template.format(*self._items)


def flow_obstacle(model: GeodesicModel) -> _Lazy | str | None:
    return obstacle(model, needs_edges=True)


def obstacle(model: GeodesicModel, *, needs_edges: bool = False) -> _Lazy | str | None:
    """Return what is in the way, as the rest of a sentence, or None."""
    if not model.bindings:
        return "takes one distance, but the problem has none."
    first, *others = model.bindings
    spec = first.spec
    if spec.role is Role.TRAVEL_COST and others:
        return _Lazy("takes one distance, but {} sums several.", spec.part)
    if others:
        return _Lazy("takes one distance, but {} is a second.", others[0].spec.part)
    if not spec.gauge.is_norm:
        return _Lazy("takes neither congestion nor a metric field, but {} has one.", spec.part)
    if spec.role is not Role.DISTANCE and spec.atom is not None and not _is_distance(first):
        return _Lazy("takes one distance, but {} has more than two ends.", spec.part)
    where = spec.part, spec.domain
    if needs_edges and spec.domain._widest > 1:
        return _Lazy(
            "takes a graph in which each edge has its own weight, but {} is on {!r}.", *where
        )
    if not spec.gauge.sweeps(spec.domain._stencil()):
        need = "needs a distance that one sweep gives, as on an upwind grid"
        return _Lazy(need + ", but {} is on {!r}.", *where)

    for part, role in model.reduced.roles.items():
        if role not in _PLAIN_ROLES:
            return _Lazy("takes bounds and one budget on the weights, but {} is neither.", part)
    if len(budgets := model.reduced.budgets) > 1:
        return _Lazy("takes one budget, but {} is a second.", budgets[1].part)
    if first.is_unbounded:
        return None
    instance = model.instance
    if (
        not first.is_active
        or instance.blocks[0].target is None
        or instance.blocks[0].epigraph_nodes.size
    ):
        return _Lazy("maximises one distance and nothing else, but {} has another use.", spec.part)
    if instance.cost is not None:
        return "maximises one distance and nothing else, but the objective has a further term."
    if not instance.polytope.is_packing and not WeightSpace.can_top_up(instance):
        return _Lazy("takes a budget that no weight lowers, but {} is not one.", budgets[0].part)
    if not WeightSpace.accepts(instance):
        for part, role in model.reduced.roles.items():
            if role is Role.TIES and _touches_weights(model, part):
                return _Lazy(
                    "needs weights that move independently, but {} ties some together.", part
                )
        return _Lazy("needs a variable of its own to raise each weight, which {} lacks.", spec.part)
    return None


def _is_distance(binding: Binding) -> bool:
    return (block := binding.placed.block) is None or block.target is not None


def _touches_weights(model: GeodesicModel, part: Part) -> bool:
    feeds = abs(model.bindings[0].weights.sparse).sum(axis=0)
    return any(feeds[model.columns.span(variable)].any() for variable in part.item.variables())

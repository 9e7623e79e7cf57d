"""A geodesic problem, read from cvxpy and restated as the instance that a back end takes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.atoms.flow_cost import listed
from cvxgraph.atoms.geodesic import GeodesicDistance
from cvxgraph.backends.geodesic.model import forbidden
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.geodesic.find import BlockSpec
from cvxgraph.routing.geodesic.potentials import ColumnFacts, Placed, place, place_arrival
from cvxgraph.routing.geodesic.weights import check_data, weight_range, zeroed
from cvxgraph.routing.integers import aligned, boolean_bounds, integer_columns
from cvxgraph.routing.model import Model, Presolved, aggregated
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.parts import Part, Role
from cvxgraph.routing.parse.problem import ParsedProblem, Rows
from cvxgraph.routing.parse.reader import parse
from cvxgraph.routing.parse.remainder import Remainder
from cvxgraph.routing.presolve import doubletons
from cvxgraph.routing.presolve.doubletons import PLAIN, Aggregation

_FEEDS_WEIGHTS = PLAIN - 1
_HEADROOM = 1e4  # the growth of the cheap weights that is presumed to be the most


@dataclass
class Binding:
    """One block in the user's columns. ``columns`` hold its potential, or its distance.

    ``unlimited`` lists the groups whose weight is free to grow. They are left out of the block,
    and given enough weight afterwards. ``dear`` marks groups that are left out as too costly to be
    used, and ``seems_dear`` those that are so unless the other weights grow beyond reason.
    """

    spec: BlockSpec
    weights: AffineMap
    columns: Ints | None
    unlimited: Ints
    placed: Placed = None  # type: ignore[assignment]
    dear: Bools | None = None
    seems_dear: Bools | None = None

    @property
    def is_active(self) -> bool:
        block = self.placed.block
        return block is not None and bool(block.supply.size or block.epigraph_nodes.size)

    @property
    def is_unbounded(self) -> bool:
        return self.placed.block is None and self.spec.epigraph is None

    @property
    def _is_whole(self) -> bool:
        """Its block is a distance on all of the domain's arcs."""
        is_distance = isinstance(self.spec.atom, GeodesicDistance)
        return is_distance and self.dear is None and not self.unlimited.size

    def find_dear(self, least: Floats, most: Floats, *, presume: bool) -> None:
        if (commodity := self.spec.commodity) is not None:
            stencil = commodity.domain._stencil()
            self.dear = commodity.forbidden(stencil, least, most)
            if self.dear is None:
                self.seems_dear = commodity.forbidden(stencil, least / _HEADROOM, least)
                self.dear = self.seems_dear if presume else None

    def share_arrays(self, other: "Binding") -> None:
        """Keep one copy of equal arcs, which would be much of the memory of many scenarios."""
        own, theirs, node = self.placed.block, other.placed.block, self.placed.node
        if own is not None and theirs is not None and self._is_whole and other._is_whole:
            own = own.sharing(theirs)
            is_alike = (
                self.spec.domain is other.spec.domain and own.stencil.tail is theirs.stencil.tail
            )
            if is_alike and np.array_equal(node, other.placed.node):
                own, node = replace(own, stencil=theirs.stencil), other.placed.node
            self.placed = replace(self.placed, block=own, node=node)

    def confirms(self, columns: Floats) -> bool:
        """Tell whether the groups that seemed too costly are so at this point."""
        if self.seems_dear is None:
            return True
        weights, unused = np.maximum(self.weights(columns), 0), self.spec.domain._unused
        weights = weights if unused is None else np.where(unused.ravel(), 0, weights)
        found = forbidden.candidates(self.spec.domain._stencil(), weights, weights)
        return any((groups == self.seems_dear).all() for groups in found)

    def journey(self) -> str:
        """Name the ends that no route joins, if there is no block."""
        cut_off = self.placed.node > 0
        if self.spec.commodity is not None:
            return self.spec.commodity.journey(cut_off)
        return f"to {listed(self.spec.domain, np.flatnonzero(cut_off))}"


class GeodesicModel(Model):
    """``instance`` maximises, whichever way the user wrote the objective.

    It relaxes the columns of x that ``integer`` marks. With ``presume``, it leaves out the groups
    that only seem too costly, so its lower bounds hold only at points that the bindings confirm.
    """

    sign: int | None = None  # of the objective that was read, if that was not the user's own

    def __init__(
        self, remainder: Remainder, blocks: list[BlockSpec], *, presume: bool = False
    ) -> None:
        columns = Columns(remainder.variables)
        self.bindings = bindings = _bound(blocks, columns)
        remainder.declared += boolean_bounds(remainder.variables)
        integer = integer_columns(columns)
        start = _with_nonnegative_weights(parse(remainder, columns), bindings, integer)
        problem, ties = start.problem, start.record(doubletons)
        facts = _facts(problem, ties, bindings)
        free = _free_columns(facts, ties.leader, bindings)
        if integer.any():
            free[ties.leader[integer]] = False
        for earlier, binding in zip([None, *bindings], bindings, strict=False):
            if binding.spec.entry == 0:
                reach = weight_range(binding.spec, binding.weights, problem)
            if reach is not None:
                binding.find_dear(*reach, presume=presume)
            _place(binding, problem, ties.leader, facts, free)
            if earlier is not None:
                binding.share_arrays(earlier)

        if free.any():
            problem = replace(problem, upper=np.where(free, problem.lower, problem.upper))
        # A block keeps its own weights nonnegative. Without one, sums of columns need rows.
        for idle in (b for b in bindings if not b.is_active):
            least = idle.weights.range(problem.lower, problem.upper)[0]
            if (
                mixed := (np.diff(idle.weights.sparse.indptr) > 1) & (least < idle.spec.gauge.floor)
            ).any():
                problem = problem.with_rows([_nonnegativity(idle).take(mixed)])
        active = [b.placed.block for b in self.active_bindings if b.placed.block is not None]
        epigraphs = [block.epigraph_columns for block in active]
        shift, kept = _without_potentials(ties, bindings)
        start, shift = aligned(replace(start, problem=problem), shift, integer)
        super().__init__(columns, start, shift, kept, epigraphs)
        self.integer = np.zeros(self.substitution.size, dtype=bool)
        self.integer[self.substitution.index(np.flatnonzero(integer))] = True
        self.instance = GeodesicInstance.of(self.rest, self._restricted(active))

    @property
    def roles(self) -> dict[Part, Role]:
        return {binding.spec.part: binding.spec.role for binding in self.bindings} | super().roles

    @property
    def active_bindings(self) -> list[Binding]:
        """The bindings behind the instance's blocks, in their order."""
        return [binding for binding in self.bindings if binding.is_active]

    def _restricted(self, blocks: list[PotentialBlock]) -> list[PotentialBlock]:
        """Blocks that share their weights go on sharing them."""
        index, weights = self.substitution.index, {id(f.weights): f.weights for f in blocks}
        last = None
        for key, shared in weights.items():
            restricted = self.substitution.restrict(shared)
            restricted = AffineMap.of(restricted.sparse, restricted.offset)
            weights[key] = last = restricted if last is None else restricted.sharing(last)
        return [
            replace(
                block,
                weights=weights[id(block.weights)],
                epigraph_columns=index(block.epigraph_columns),
                loose_columns=index(block.loose_columns),
            )
            for block in blocks
        ]


def _bound(blocks: list[BlockSpec], columns: Columns) -> list[Binding]:
    bindings: list[Binding] = []
    for spec in blocks:
        if spec.entry == 0:
            with spec.part.blamed():
                weights = columns.affine(spec.weights)
            weights = AffineMap.of(weights.sparse, weights.offset)
            weights = weights.sharing(bindings[-1].weights) if bindings else weights
        own = None
        if spec.potential is not None:
            own = columns.affine(spec.potential).sparse.indices
        elif spec.epigraph is not None:
            own = np.array([columns.span(spec.epigraph).start + spec.entry])
        spec.weights = spec.potential = None  # large, and now restated
        bindings.append(Binding(spec, weights, own, np.empty(0, int)))
    return bindings


def _one_each(bindings: list[Binding]) -> list[Binding]:
    """Return one binding for each atom, since the others have the same weights."""
    return [binding for binding in bindings if binding.spec.entry == 0]


def _with_nonnegative_weights(
    parsed: ParsedProblem, bindings: list[Binding], integer: Bools
) -> Presolved:
    """Presolve, with a bound for each weight of one column that could be negative."""
    owner = np.full(parsed.lower.size, PLAIN, dtype=np.int32)
    for binding in _one_each(bindings):
        owner[binding.weights.sparse.indices] = _FEEDS_WEIGHTS
    owner[integer] = _FEEDS_WEIGHTS  # so that no potential takes one over
    for number, binding in enumerate(bindings):
        if binding.columns is not None:
            if integer[binding.columns].any():
                raise StructureError(
                    f"a potential must be continuous, but that in {binding.spec.part} is integer. "
                    + TO_CVXPY
                )
            owner[binding.columns] = number
    start, added = aggregated(parsed, owner), []
    for binding in _one_each(bindings):
        least, most = binding.weights.range(start.problem.lower, start.problem.upper)
        with binding.spec.part.blamed():
            check_data(binding.spec, binding.weights, least, most)
        is_low = least < binding.spec.gauge.floor
        if (chosen := is_low & (np.diff(binding.weights.sparse.indptr) == 1)).any():
            added.append(_nonnegativity(binding).take(chosen))
    return aggregated(parsed.with_rows(added), owner) if added else start


def _nonnegativity(binding: Binding) -> Rows:
    negated = AffineMap(-binding.weights.sparse, -binding.weights.offset)
    return Rows(binding.spec.part, negated, np.arange(negated.size), False)


def _facts(problem: ParsedProblem, ties: Aggregation, bindings: list[Binding]) -> ColumnFacts:
    cost, size = problem.cost.sparse.toarray().ravel(), problem.lower.size
    used, resists = np.zeros(size), np.zeros(size)
    uses = [(rows.affine.sparse, not rows.equal) for rows in problem.rows]
    uses += [(each.term.rows.sparse, each.is_monotone) for each in problem.terms]
    if (conic := problem.conic) is not None:
        uses.append((conic.term.rows.sparse[:, :size], False))
        uses.append((sp.csr_array(conic.cost[None, :size]), True))
    for matrix, is_monotone in uses:
        used[matrix.indices] = 1
        resists[matrix.indices[matrix.data > 0] if is_monotone else matrix.indices] = 1
    for binding in _one_each(bindings):
        if (matrix := binding.weights.matrix) is not None:
            resists[matrix.indices[matrix.data < 0]] = 1
    cost, used, resists = (ties.pooled(values) for values in (cost, used, resists))
    resists_rising = (resists > 0) | (cost > 0) | (problem.upper < np.inf)
    return ColumnFacts(problem.lower, problem.upper, cost, used > 0, resists_rising)


def _free_columns(facts: ColumnFacts, leader: Ints, bindings: list[Binding]) -> Bools:
    """Mark the leaders that can grow without limit or cost, and only lengthen routes."""
    free = ~facts.resists_rising & ~facts.used & (facts.cost == 0) & np.isfinite(facts.lower)
    if not free.any():
        return free
    feeds = np.zeros(free.size, dtype=bool)
    for binding in _one_each(bindings):
        matrix, spec = binding.weights.sparse, binding.spec
        feeds[leader[matrix.indices]] = True
        shared = np.repeat(np.diff(matrix.indptr) > 1, np.diff(matrix.indptr))
        is_needed = not spec.gauge.is_norm or spec.spread is not None
        free[leader[matrix.indices[shared | is_needed]]] = False
    return free & feeds


def _place(
    binding: Binding, problem: ParsedProblem, leader: Ints, facts: ColumnFacts, free: Bools
) -> None:
    """Give the binding its block, without the groups whose weight nothing limits or prices."""
    matrix, spectra, unlimited = binding.weights.sparse, problem.spectra, None
    if free.any() and (groups := matrix @ free[leader] > 0).any():
        unlimited, binding.unlimited = groups, np.flatnonzero(groups)
    elif spectra is not None and (np.diff(matrix.indptr) == 1).all():
        free = spectra.holds & ~facts.used & ~facts.resists_rising & (facts.cost == 0)
        cells = math.prod(binding.spec.domain._weight_shape)
        if (groups := free[matrix.indices].reshape(cells, -1).all(axis=1)).any():
            # Such matrices stay in the block, but if no route avoids them, it is unbounded.
            binding.placed = _placed(binding, leader, facts, groups)
            if binding.is_unbounded:
                return
    binding.placed = _placed(binding, leader, facts, unlimited)


def _placed(binding: Binding, leader: Ints, facts: ColumnFacts, unlimited: Bools | None) -> Placed:
    spec, weights = binding.spec, binding.weights
    stencil, whole = spec.domain._stencil(), unlimited is None
    if unlimited is not None:
        stencil = stencil.without(unlimited)
    elif (dear := binding.dear) is not None:
        stencil, weights, whole = stencil.without(dear), zeroed(weights, dear), False
    block = PotentialBlock(stencil, weights, coefficient=spec.coefficient, gauge=spec.gauge)
    if spec.spread is not None:
        return place_arrival(block, spec.spread, leader[binding.columns], facts)
    if spec.commodity is None:
        connected = whole and spec.domain._surely_connected
        return place(block, leader[binding.columns], facts, connected=connected)
    reduced, node = spec.commodity.placed(block, whole=whole)
    if reduced is not None and binding.columns is not None:
        reduced = reduced.with_epigraph(binding.columns)
    return Placed(reduced, node)


def _without_potentials(ties: Aggregation, bindings: list[Binding]) -> tuple[Floats, Bools]:
    """Return each column's shift, and which are kept: of a potential, only its epigraph
    variables.
    """
    leader, shift, kept = ties.leader, ties.shift, np.ones(ties.shift.size, dtype=bool)
    for binding in bindings:
        if binding.spec.atom is None:
            own, placed = np.zeros(kept.size, dtype=bool), binding.placed
            own[leader[binding.columns]] = True
            shift = shift + placed.level * own[leader] if placed.level else shift
            kept &= ~own
            if placed.block is not None:
                kept[placed.block.epigraph_columns] = True
                kept[placed.block.loose_columns] = True
    return shift, kept

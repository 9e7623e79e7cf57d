"""The effective resistance between sets of places, as a convex function of conductances."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms import conic
from cvxgraph.atoms.inputs import arguments, no_data
from cvxgraph.atoms.objective import ObjectiveAtom
from cvxgraph.atoms.spectral import Edges, Resistance, spectral_atom
from cvxgraph.backends.spectral.model import functions
from cvxgraph.domains import resistors
from cvxgraph.domains.checks import SHORT_CIRCUIT, first_entry, weight_array
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.memory import require_memory
from cvxgraph.domains.no_data import no_data as codes
from cvxgraph.domains.resistors import SOURCE, Shorted
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.runtime.threads import one_pool

if TYPE_CHECKING:  # it imports numba
    from cvxgraph.backends.spectral.model.instance import Cells, SpectralTerm


def effective_resistance(
    domain: Domain,
    w: Any,
    sources: Any,
    targets: Any,
    *,
    base: Any = None,
    average: str = "conductance",
) -> cp.Expression:
    """Return the resistance between the sources and the targets: convex in the conductances ``w``.

    The sources are shorted together, and so are the targets. It is the least power
    ``sum(f**2 / conductance)`` of a unit flow f between them, and infinite if nothing conducts.

    Parameters
    ----------
    domain : Grid, or an undirected Graph
        On a grid, neighbours along an axis are joined by the mean of their two weights, times the
        face's area over the spacing. With ``diagonals=True``, so are any two cells that share a
        corner, with the root of a cell's area over the diagonal's length as that factor. Masked
        cells are left out. The scheme plays no part, and a heading is refused.
    w : expression with one nonnegative weight per cell, edge or group
        Whatever lies under a grid's mask is ignored, and a masked entry of a raster is left out
        too. On a graph, a dict from edges or a function of (u, v) will do as well.
    sources, targets : a place, a list of places, flags, or what ``np.where`` returns
        The resistance is 0 if they share a place.
    base : Graph, or on a grid a number or a raster, optional
        Fixed conductances to add: a graph's edges as in ``laplacian``, or a weight for each cell.
    average : {"conductance", "resistance"}
        On a grid, ``"resistance"`` takes the harmonic mean of two cells' weights, each with its
        base. The cells then lie in series, so a barrier that is one cell thick counts in full.

    Returns
    -------
    cp.Expression
        A nonnegative scalar.

    Raises
    ------
    ValueError
        If a graph is directed, a grid has a heading, a weight is negative, infinite or NaN, a shape
        is wrong, or a place is unknown, ambiguous or masked.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> triangle = cg.Graph([("a", "b"), ("b", "c"), ("a", "c")])
    >>> round(cg.effective_resistance(triangle, [1, 1, 1.5], "a", "c").value, 9)
    0.5
    """
    w, base, sources, targets = check_domain(domain)._aligned(
        w=w, base=base, sources=sources, targets=targets
    )
    domain, weights, fixed = _conductors(domain, w, base, average)
    terminals = Terminals(*domain._terminals(sources, targets), fixed, average)
    return EffectiveResistance(weights, terminals)


def total_effective_resistance(
    graph: Domain, w: Any, *, base: Any = None, among: Any = None, average: str = "conductance"
) -> cp.Expression:
    """Return the sum of the resistances between all pairs, with ``w`` as conductances: convex.

    Over all nodes it is ``n trace(L^+)``. It is +inf if nothing conducts between some pair.

    Parameters
    ----------
    graph : an undirected Graph, or a Grid
    w, base, average
        As in ``effective_resistance``.
    among : list of places or of sets of places, optional
        The patches whose pairs count, each given like the sources of ``effective_resistance``.
        Every patch is shorted in every pair, so current crosses a third patch at no cost. By
        default each node, or each open cell, is a patch.

    Returns
    -------
    cp.Expression
        A nonnegative scalar.

    Raises
    ------
    ValueError
        As in ``effective_resistance``, and if there are fewer than two patches, or two overlap.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> round(cg.total_effective_resistance(cg.Graph([(0, 1), (1, 2)]), [1, 2]).value, 4)
    3.0
    >>> path = cg.Graph([(0, 1), (1, 2), (2, 3)])
    >>> round(cg.total_effective_resistance(path, 1, among=[0, [1, 2], 3]).value, 4)
    4.0
    """
    if among is None and not isinstance(graph, Grid):
        _check_average(graph, average)
        return spectral_atom(Resistance, graph, w, base)  # type: ignore[arg-type]
    named = {} if among is None else _named_patches(check_domain(graph), among)
    w, base, *places = graph._aligned(w=w, base=base, **named)
    domain, weights, fixed = _conductors(graph, w, base, average)
    patches = list(map(domain._nodes_of, named, places))
    if among is None:
        cells = np.ones(domain._node_shape, bool) if domain._unused is None else ~domain._unused
        cure = "Name the patches that matter in among."
        require_memory(200.0 * cells.sum() ** 2, "The resistances between all pairs of cells", cure)
        patches = list(np.flatnonzero(cells)[:, None])
    if len(patches) < 2:
        raise ValueError(f"a sum over pairs needs at least two places, but it has {len(patches)}")
    nodes, counts = np.unique(np.concatenate(patches), return_counts=True)
    if (shared := nodes[counts > 1]).size:
        first, second, *_ = (k for k, patch in enumerate(patches) if shared[0] in patch)
        raise ValueError(
            f"among[{first}] and among[{second}] share {domain._place(int(shared[0]))!r}, but "
            "patches must not overlap. Merge the two, or give that place to one of them"
        )
    terminals = Terminals(domain, patches[0], patches[1], fixed, average, tuple(patches[2:]))
    return PatchResistance(weights, terminals)


def _named_patches(domain: Domain, among: Any) -> dict[str, Any]:
    """Refuse what stands for one set of places, or for a raster: its items are no patches."""
    is_list = isinstance(among, Iterable) and not isinstance(among, str | Mapping)
    items = list(among) if is_list else []
    is_flags = any(isinstance(item, bool | np.bool_) for item in items)
    is_raster = isinstance(domain, Grid) and (
        getattr(among, "shape", None) == domain.shape
        or (isinstance(among, tuple) and {getattr(item, "ndim", 0) for item in items} == {1})
    )
    if not is_list or is_flags or is_raster:
        raise ValueError(
            "among must be a list with a place, or a set of places, for each patch. For labelled "
            "patches write [labels == k for k in ...], and for flagged places np.argwhere(flags)"
        )
    return {f"among[{k}]": item for k, item in enumerate(items)}


def _check_average(domain: Domain, average: Any) -> None:
    if not isinstance(average, str) or average not in ("conductance", "resistance"):
        raise ValueError(f"average must be 'conductance' or 'resistance', but it is {average!r}")
    if average == "resistance" and isinstance(domain, Graph):
        raise ValueError(
            "average='resistance' needs a Grid. A graph's weights are those of its edges, so "
            "nothing is averaged. If they are resistances, pass their reciprocals"
        )


def _conductors(
    domain: Domain, w: Any, base: Any, average: str
) -> tuple[Domain, cp.Expression, Edges | Floats | None]:
    """Return the domain with the base's nodes or the rasters' masks, its weights, and the rest."""
    _check_average(domain, average)
    if isinstance(domain, Graph):
        edges = Edges.of(domain, base, may_be_apart=True)
        # cvxpy has no empty expressions
        weights = arguments.conductances(domain, w) if domain.num_edges else cp.Constant([0.0])
        return edges.graph, weights, edges
    assert isinstance(domain, Grid)
    if domain.heading is not None:
        raise ValueError(
            "a circuit takes no heading or elongation, since a resistor conducts alike both ways. "
            "Give it a Grid(..., diagonals=True) without them"
        )
    if isinstance(base, Graph | cp.Expression):
        raise TypeError(f"on a grid, base is a number or a raster, not a {type(base).__name__}")
    for raster in (w, base):
        if np.ma.is_masked(raster) and raster.shape == domain.shape:
            domain = domain._closed(raster.mask)
    weights = _on_cells(domain, "w", w)
    return domain, weights, None if base is None else _on_cells(domain, "base", base).value.ravel()


def _on_cells(grid: Grid, name: str, w: Any) -> cp.Expression:
    if isinstance(w, cp.Expression) and not (w.variables() or w.parameters()):
        w = w.value
    if isinstance(w, cp.Expression):
        w = no_data.cleaned_weights(arguments.expression(name, w, grid.shape), grid.mask)
        if (bad := no_data.infinite(w)).any():
            entry = first_entry(name, np.full(w.shape, np.inf), bad)
            raise ValueError(f"{entry}, but conductances must be finite. {SHORT_CIRCUIT}")
        return w
    numbers = weight_array(name, w, grid.shape, ignore=grid.mask)
    if grid.mask is not None:
        numbers[codes(numbers, grid.mask)] = 0
    return cp.Constant(numbers)


class Solved(NamedTuple):
    resistance: float
    voltage: Floats
    current: Floats


@dataclass(frozen=True, eq=False)
class Terminals:
    """All of a resistance but its weights. ``sources`` and ``targets`` are node numbers.

    ``fixed`` holds a graph's edges with those of its base, or the base of a grid, if it has one.
    A sum over the pairs of more than two patches has the rest in ``others``.
    """

    domain: Domain
    sources: Ints
    targets: Ints
    fixed: Edges | Floats | None
    average: str = "conductance"
    others: tuple[Ints, ...] = ()

    @property
    def is_short(self) -> bool:
        return bool(self.sources[0] == self.targets[0])

    @property
    def is_halved(self) -> bool:
        """A harmonic mean is that of two halves in series, each of which is linear in a weight."""
        return self.average == "resistance"

    @property
    def patches(self) -> tuple[Ints, ...]:
        return self.sources, self.targets, *self.others

    def edges(self) -> tuple[Ints, Ints, AffineMap]:
        """Return their ends, and the map from the weights to their conductances, or halves'."""
        if isinstance(fixed := self.fixed, Edges):
            return fixed.tail, fixed.head, fixed.weights
        assert isinstance(self.domain, Grid)
        tail, head, matrix = resistors.of_grid(self.domain, halves=self.is_halved)
        offset = np.zeros(matrix.shape[0]) if fixed is None else matrix @ fixed
        return tail, head, AffineMap(matrix, offset)

    def conductances(self, w: Floats) -> tuple[Ints, Ints, Floats]:
        tail, head, weights = self.edges()
        return tail, head, resistors.in_series(weights(w)) if self.is_halved else weights(w)

    def apart(self, w: Floats) -> Ints | None:
        """Return a patch that nothing joins to the sources, if there is one."""
        tail, head, conductances = self.conductances(w)
        used, size = conductances > 0, math.prod(self.domain._node_shape)
        network = Shorted.of(size, tail[used], head[used], *self.patches)
        part = resistors.parts(network.size, network.tail, network.head)
        return next((each for k, each in enumerate(self.patches) if part[k] != part[SOURCE]), None)

    def shorted(self) -> tuple[Shorted, AffineMap]:
        tail, head, weights = self.edges()
        network = Shorted.of(math.prod(self.domain._node_shape), tail, head, *self.patches)
        network = network.halved() if self.is_halved else network
        return network, AffineMap(weights.sparse[network.kept], weights.offset[network.kept])

    def cells(self, network: Shorted, *, is_halved: bool = False) -> "Cells | None":
        from cvxgraph.backends.spectral.model.instance import Cells

        if not isinstance(grid := self.domain, Grid):
            return None
        return Cells(network.node.reshape(grid.shape), bool(grid.diagonals), is_halved)

    @one_pool
    def solved(self, w: Floats) -> Solved:
        """Drive a unit current through nonnegative weights, with the targets at 0 volts."""
        from cvxgraph.backends.spectral.oracles.circuit import EXACT, Network

        tail, head, conductances = self.conductances(w.ravel())
        used, size = conductances > 0, math.prod(self.domain._node_shape)
        resistance, voltage, current = 0.0, np.zeros(size), np.zeros(tail.size)
        part = resistors.parts(size, tail[used], head[used])
        if not self.is_short:
            network = Shorted.of(size, tail[used], head[used], self.sources, self.targets)
            if np.isin(part[self.sources], part[self.targets]).any():
                solver = Network(network.size, network.tail, network.head, self.cells(network))
                flow = solver.solve(conductances[used][network.kept], EXACT).proven(EXACT)
                resistance, voltage = flow.power, flow.driven.potential[network.node]
                current[np.flatnonzero(used)[network.kept]] = flow.current
            else:
                resistance = voltage[np.isin(part, part[self.sources])] = math.inf
        voltage[~np.isin(part, part[np.r_[self.sources, self.targets]])] = np.nan
        if isinstance(self.domain, Grid):
            current = resistors.by_face(self.domain, current)
        return Solved(resistance, voltage.reshape(self.domain._node_shape), current)


class EffectiveResistance(ObjectiveAtom):
    title = functions.PairResistance.name
    spec: Terminals

    @property
    def function(self) -> functions.PairResistance:  # type: ignore[override]
        return functions.PairResistance(2 + len(self.spec.others))

    @property
    def unused(self) -> Bools | None:
        return self.spec.domain._unused

    @property
    def vanishes(self) -> bool:
        return self.spec.is_short

    @property
    def value_bytes(self) -> float:
        return (140.0 + 40 * len(self.spec.others)) * self._num_edges

    @property
    def entries(self) -> int:
        return super().entries * (1 + len(self.spec.others))

    @property
    def num_nodes(self) -> int:
        return math.prod(self.spec.domain._node_shape)

    @property
    def design_bytes(self) -> float:
        return (270.0 + 60 * len(self.spec.others)) * self._num_edges

    @property
    def _num_edges(self) -> int:
        """On a grid it is about that, as they are yet to be listed."""
        if isinstance(self.spec.fixed, Edges):
            return self.spec.fixed.tail.size
        grid: Any = self.spec.domain
        cells = grid.size - (0 if grid.mask is None else np.count_nonzero(grid.mask))
        return len(resistors.steps(grid)) * cells * (1 + self.spec.is_halved)

    def term(self) -> "SpectralTerm":
        from cvxgraph.backends.spectral.model.instance import SpectralTerm

        network, weights = self.spec.shorted()
        graph = network.size, network.tail, network.head
        cells = self.spec.cells(network, is_halved=self.spec.is_halved)
        return SpectralTerm(self.function, *graph, weights, cells=cells)


class PatchResistance(EffectiveResistance):
    """It has no single voltage or current to report."""

    title = functions.Resistance.name


def _conic_form(atom: EffectiveResistance, args: list[Any], solver_context: Any = None) -> Any:
    """Thomson's principle: each edge spends at least current^2 / conductance."""
    w = conic.flat(args[0])
    network, weights = (None, None) if atom.vanishes else atom.spec.shorted()
    if network is None or weights is None or not network.tail.size:
        level = cp.Variable()
        return level, [w >= 0, level == 0] + [level >= 1] * (not atom.vanishes)
    supply = np.atleast_2d(resistors.supplies(atom.function.terminals, network.size))
    current, power = cp.Variable((len(supply), weights.size)), cp.Variable(weights.size)
    conductance = weights.sparse @ w + weights.offset
    arriving = Stencil(network.size, network.tail, network.head).matrix().T.tocsr()
    kept = np.arange(network.size) != SOURCE  # its balance follows from the others
    spare = cp.reshape(power - conductance, (1, weights.size), order="C")
    cone = cp.SOC(power + conductance, cp.vstack([spare, 2 * current]), axis=0)
    return cp.sum(power), [cone, arriving[kept] @ current.T == -supply.T[kept], w >= 0]


register_atom(EffectiveResistance, _conic_form, "soc")
register_atom(PatchResistance, _conic_form, "soc")

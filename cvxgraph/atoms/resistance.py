"""The effective resistance between two sets of places, as a convex function of conductances."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms import conic
from cvxgraph.atoms.inputs import arguments, no_data
from cvxgraph.atoms.objective import ObjectiveAtom
from cvxgraph.atoms.spectral import Edges
from cvxgraph.backends.spectral.model import functions
from cvxgraph.domains import resistors
from cvxgraph.domains.checks import SHORT_CIRCUIT, first_entry, weight_array
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.no_data import no_data as codes
from cvxgraph.domains.resistors import SOURCE, TARGET, Shorted
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.runtime.threads import one_pool

if TYPE_CHECKING:  # it imports numba
    from cvxgraph.backends.spectral.model.instance import SpectralTerm


def effective_resistance(
    domain: Domain, w: Any, sources: Any, targets: Any, *, base: Any = None
) -> cp.Expression:
    """Return the resistance between the sources and the targets: convex in the conductances ``w``.

    The sources are shorted together, and so are the targets. It is the least power
    ``sum(f**2 / conductance)`` of a unit flow f between them, and infinite if nothing conducts.

    Parameters
    ----------
    domain : Grid, or an undirected Graph
        On a grid, neighbours along an axis are joined by the mean of their two weights, times the
        face's area over the spacing. Masked cells are left out. The scheme plays no part.
    w : expression with one nonnegative weight per cell, edge or group
        Whatever lies under a grid's mask is ignored, and a masked entry of a raster is left out
        too. On a graph, a dict from edges or a function of (u, v) will do as well.
    sources, targets : a place, a list of places, flags, or what ``np.where`` returns
        The resistance is 0 if they share a place.
    base : Graph, or on a grid a number or a raster, optional
        Fixed conductances to add: a graph's edges as in ``laplacian``, or a weight for each cell.

    Returns
    -------
    cp.Expression
        A nonnegative scalar.

    Raises
    ------
    ValueError
        If a graph is directed, a weight is negative, infinite or NaN, a shape is wrong, or a place
        is unknown, ambiguous or masked.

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
    if isinstance(domain, Graph):
        edges = Edges.of(domain, base, may_be_apart=True)
        # cvxpy has no empty expressions
        weights = arguments.conductances(domain, w) if domain.num_edges else cp.Constant([0.0])
        return EffectiveResistance(
            weights, Terminals(*edges.graph._terminals(sources, targets), edges)
        )
    assert isinstance(domain, Grid)
    if isinstance(base, Graph | cp.Expression):
        raise TypeError(f"on a grid, base is a number or a raster, not a {type(base).__name__}")
    for raster in (w, base):
        if np.ma.is_masked(raster) and raster.shape == domain.shape:
            domain = domain._closed(raster.mask)
    weights = _on_cells(domain, "w", w)
    fixed = None if base is None else _on_cells(domain, "base", base).value.ravel()
    return EffectiveResistance(weights, Terminals(*domain._terminals(sources, targets), fixed))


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
    """

    domain: Domain
    sources: Ints
    targets: Ints
    fixed: Edges | Floats | None

    @property
    def is_short(self) -> bool:
        return bool(self.sources[0] == self.targets[0])

    def edges(self) -> tuple[Ints, Ints, AffineMap]:
        """Return their ends, and the map from the weights to their conductances."""
        if isinstance(fixed := self.fixed, Edges):
            return fixed.tail, fixed.head, fixed.weights
        assert isinstance(self.domain, Grid)
        tail, head, matrix = resistors.of_grid(self.domain)
        return (
            tail,
            head,
            AffineMap(matrix, np.zeros(tail.size) if fixed is None else matrix @ fixed),
        )

    def are_joined(self, w: Floats) -> bool:
        tail, head, weights = self.edges()
        used = weights(w) > 0
        part = resistors.parts(math.prod(self.domain._node_shape), tail[used], head[used])
        return bool(np.isin(part[self.sources], part[self.targets]).any())

    def shorted(self) -> tuple[Shorted, AffineMap]:
        tail, head, weights = self.edges()
        size = math.prod(self.domain._node_shape)
        network = Shorted.of(size, tail, head, self.sources, self.targets)
        return network, AffineMap(weights.sparse[network.kept], weights.offset[network.kept])

    def cells(self, network: Shorted) -> Ints | None:
        return network.node.reshape(self.domain.shape) if isinstance(self.domain, Grid) else None

    @one_pool
    def solved(self, w: Floats) -> Solved:
        """Drive a unit current through nonnegative weights, with the targets at 0 volts."""
        from cvxgraph.backends.spectral.oracles.circuit import EXACT, Network

        tail, head, weights = self.edges()
        size, conductances = math.prod(self.domain._node_shape), weights(w.ravel())
        used = conductances > 0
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
    function = functions.PairResistance()
    title = function.name
    spec: Terminals

    @property
    def unused(self) -> Bools | None:
        return self.spec.domain._unused

    @property
    def vanishes(self) -> bool:
        return self.spec.is_short

    @property
    def value_bytes(self) -> float:
        return 140.0 * self._num_edges

    @property
    def num_nodes(self) -> int:
        return math.prod(self.spec.domain._node_shape)

    @property
    def design_bytes(self) -> float:
        return 270.0 * self._num_edges

    @property
    def _num_edges(self) -> int:
        """On a grid it is about that, as they are yet to be listed."""
        if isinstance(self.spec.fixed, Edges):
            return self.spec.fixed.tail.size
        grid: Any = self.spec.domain
        return grid.ndim * (grid.size - (0 if grid.mask is None else np.count_nonzero(grid.mask)))

    def term(self) -> "SpectralTerm":
        from cvxgraph.backends.spectral.model.instance import SpectralTerm

        network, weights = self.spec.shorted()
        graph = network.size, network.tail, network.head
        return SpectralTerm(self.function, *graph, weights, cells=self.spec.cells(network))


def _conic_form(atom: EffectiveResistance, args: list[Any], solver_context: Any = None) -> Any:
    """Thomson's principle: each edge spends at least current^2 / conductance."""
    w = conic.flat(args[0])
    network, weights = (None, None) if atom.vanishes else atom.spec.shorted()
    if network is None or weights is None or not network.tail.size:
        level = cp.Variable()
        return level, [w >= 0, level == 0] + [level >= 1] * (not atom.vanishes)
    current, power = cp.Variable(weights.size), cp.Variable(weights.size)
    conductance = weights.sparse @ w + weights.offset
    arriving = Stencil(network.size, network.tail, network.head).matrix().T.tocsr()
    supply = (np.arange(network.size) == TARGET).astype(float)
    kept = np.arange(network.size) != SOURCE  # its balance follows from the others
    cone = cp.SOC(power + conductance, cp.vstack([power - conductance, 2 * current]), axis=0)
    return cp.sum(power), [cone, arriving[kept] @ current == supply[kept], w >= 0]


register_atom(EffectiveResistance, _conic_form, "soc")

"""Pictures of designs. Needs matplotlib: ``pip install "cvxgraph[plot]"``.

Each function draws on the axes ``ax``, or on the current ones, and returns them. Grids are drawn
as images: rows run down, and columns run across.
"""

from typing import Any

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.atoms.spectral import Edges
from cvxgraph.backends.report import Report
from cvxgraph.circuits import circuit
from cvxgraph.domains import resistors
from cvxgraph.domains.checks import flag, is_frame, is_integer, real_array
from cvxgraph.domains.domain import Domain
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.readers.edge_values import is_by_edge
from cvxgraph.domains.readers.labelled import as_pandas
from cvxgraph.domains.readers.node_values import check_order
from cvxgraph.paths import Geodesic, geodesic

try:
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import Normalize, PowerNorm
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('cvxgraph.plot needs matplotlib: pip install "cvxgraph[plot]"') from error

__all__ = [
    "arrival_time",
    "convergence",
    "current",
    "design",
    "edges",
    "flow",
    "metric",
    "online_run",
    "voltage",
    "weights",
]

_MOST_VALUES = 60  # drawn of an online run, since each costs a factorisation


def weights(grid: Grid, values: Any, *, ax: Any = None, label: str = "weight", **style: Any) -> Any:
    """Draw one number per cell, with a colour bar.

    Parameters
    ----------
    grid : 2-D Grid
    values : array of the grid's shape, or a solved expression
    ax : matplotlib Axes, optional
    label : str
        The title of the colour bar.
    **style
        Passed to ``imshow``.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        If the grid is not 2-D, or ``values`` is unsolved or has the wrong shape.

    Examples
    --------
    >>> weights(Grid((2, 3)), 1, ax=plt.Figure().add_subplot()).images[0].get_size()
    (2, 3)
    """
    cells = _cells(grid, values)
    cells = cells if grid.mask is None else np.ma.masked_array(cells, grid.mask)
    ax = ax or plt.gca()
    image = ax.imshow(cells, **{"aspect": grid.spacing[0] / grid.spacing[1], **style})
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    ax.set(xlabel="column", ylabel="row", facecolor="0.6")  # which shows through impassable cells
    _whole_ticks(ax.xaxis, ax.yaxis)
    return ax


def arrival_time(
    grid: Grid, values: Any, sources: Any, targets: Any = None, *, ax: Any = None, levels: Any = 24
) -> Any:
    """Draw the arrival time under these weights, with its contours and the quickest route.

    Parameters
    ----------
    grid : 2-D Grid
    values : array of the grid's shape, or a solved expression
        The weights. An infinite or masked one is impassable.
    sources, targets : places, as in ``geodesic``
        Without targets, no route is drawn.
    ax : matplotlib Axes, optional
    levels : int or array
        The contours, as in matplotlib's ``contour``.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        As in ``geodesic``, and if the grid is not 2-D or ``values`` is unsolved.

    Examples
    --------
    >>> arrival_time(Grid((4, 4)), 1, (0, 0), ax=plt.Figure().add_subplot()).get_xlabel()
    'column'
    """
    route = _route(grid, values, sources, targets)
    ax = weights(grid, route.arrival_time, ax=ax, label="arrival time", cmap="YlGnBu")
    return _fronts(ax, route, levels, "black")


def design(
    grid: Grid, values: Any, sources: Any, targets: Any = None, *, ax: Any = None, levels: Any = 24
) -> Any:
    """Draw the weights, under the contours of the arrival time and the quickest route.

    Parameters
    ----------
    grid : 2-D Grid
    values : array of the grid's shape, or a solved expression
    sources, targets : places, as in ``geodesic``
    ax : matplotlib Axes, optional
    levels : int or array
        The contours, as in matplotlib's ``contour``.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        As in ``arrival_time``.

    Examples
    --------
    >>> len(design(Grid((4, 4)), 1, (0, 0), (3, 3), ax=plt.Figure().add_subplot()).lines)
    1
    """
    route = _route(grid, values, sources, targets)
    return _fronts(weights(grid, values, ax=ax), route, levels, "white")


def flow(grid: Grid, values: Any, *, ax: Any = None) -> Any:
    """Draw a report's ``flow``: its size as colour, and its direction as streamlines.

    Parameters
    ----------
    grid : 2-D Grid
    values : (rows, columns, 2) array
        The flow from each cell to the next one along each axis.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        If the grid is not 2-D, or ``values`` has the wrong shape.

    Examples
    --------
    >>> len(flow(Grid((3, 3)), np.ones((3, 3, 2)), ax=plt.Figure().add_subplot()).images)
    1
    """
    return _streams(grid, np.nan_to_num(_cells(grid, values, 2)), ax, "flow")


def voltage(
    domain: Domain,
    values: Any,
    sources: Any,
    targets: Any,
    *,
    base: Any = None,
    positions: Any = None,
    ax: Any = None,
    levels: Any = 24,
    average: str = "conductance",
) -> Any:
    """Draw the voltage of a unit current: with its contours on a grid, and at a graph's nodes.

    Parameters
    ----------
    domain : 2-D Grid, or Graph
    values, sources, targets, base, average
        The conductances and the terminals, as in ``circuit``.
    positions : as in ``edges``
        A graph needs them.
    ax : matplotlib Axes, optional
    levels : int or array
        The contours, as in matplotlib's ``contour``.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        As in ``circuit``, and if a grid is not 2-D or a graph has no positions.

    Examples
    --------
    >>> voltage(Grid((4, 4)), 1, (0, 0), (3, 3), ax=plt.Figure().add_subplot()).get_xlabel()
    'column'
    """
    if isinstance(domain, Grid):
        _plane(domain)
    found = circuit(domain, values, sources, targets, base=base, average=average)
    volts = np.ma.masked_invalid(found.voltage)
    if isinstance(domain, Grid):
        ax = weights(domain, volts, ax=ax, label="voltage", cmap="coolwarm")
        if min(domain.shape) > 1:
            ax.contour(volts, levels=levels, colors="black", linewidths=0.4)
        return ax
    (ends, points), ax = _wires(domain, base, positions), ax or plt.gca()
    ax.add_collection(LineCollection(list(points[ends]), colors="0.7", linewidths=0.6))
    size = min(40, 8000 / len(points))
    nodes = ax.scatter(*points.T, s=size, c=volts, cmap="coolwarm", zorder=2)
    ax.figure.colorbar(nodes, ax=ax, label="voltage", shrink=0.8)
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    return ax


def current(
    domain: Domain,
    values: Any,
    sources: Any,
    targets: Any,
    *,
    base: Any = None,
    positions: Any = None,
    ax: Any = None,
    average: str = "conductance",
) -> Any:
    """Draw the size of a unit current: with streamlines on a grid, and along a graph's edges.

    Parameters
    ----------
    domain, values, sources, targets, base, positions, ax, average
        As in ``voltage``.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        As in ``voltage``.

    Examples
    --------
    >>> len(current(Grid((4, 4)), 1, (0, 0), (3, 3), ax=plt.Figure().add_subplot()).images)
    1
    """
    if isinstance(domain, Grid):
        _plane(domain)
    through = circuit(domain, values, sources, targets, base=base, average=average).current
    if isinstance(domain, Grid):
        # A cell gets half of each resistor that it touches. None leads across the border.
        passing = np.zeros((*domain.shape, 2))
        for own, step in zip(np.moveaxis(through, -1, 0), resistors.steps(domain), strict=True):
            passing += (own + np.roll(own, step, (0, 1)))[..., None] * step / 2
        return _streams(domain, passing, ax, "current")
    ends, points = _wires(domain, base, positions)
    return edges(Graph(ends, len(points)), np.abs(through), points, ax=ax, label="current")


def metric(grid: Grid, values: Any, *, ax: Any = None, step: int | None = None) -> Any:
    """Draw a metric field as an ellipse in every ``step``-th cell: long where travel is dear.

    Parameters
    ----------
    grid : 2-D Grid
    values : (rows, columns, 2, 2) array, or a solved expression
    ax : matplotlib Axes, optional
    step : int, optional
        By default, about 24 ellipses span the longer side.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        If the grid is not 2-D, a shape is wrong, or ``step`` is not a positive integer.

    Examples
    --------
    >>> circles = np.tile(np.eye(2), (2, 3, 1, 1))
    >>> ax = metric(Grid((2, 3)), circles, ax=plt.Figure().add_subplot())
    >>> len(ax.collections[0].get_paths())
    6
    """
    values = _cells(grid, values, 2, 2)
    step = max(1, max(grid.shape) // 24) if step is None else step
    if not is_integer(step) or step < 1:
        raise ValueError(f"step must be a positive integer, but it is {step!r}")
    shown = np.zeros(grid.shape, bool)
    shown[tuple(slice(min(step, side) // 2, None, step) for side in grid.shape)] = True
    shown &= np.isfinite(values).all(axis=(-2, -1))
    if grid.mask is not None:
        shown &= ~grid.mask

    squares, axes = np.linalg.eigh(values[shown])
    lengths = np.sqrt(np.maximum(squares, 0))
    lengths *= 0.47 * step * min(grid.spacing) / (lengths.max(initial=0) or 1)
    turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    offsets = np.einsum("kij,kj,jt->kti", axes, lengths, [np.cos(turn), np.sin(turn)])
    outlines = np.argwhere(shown)[:, None] + offsets / grid.spacing

    trace = np.trace(values, axis1=-2, axis2=-1)
    ax = weights(grid, trace, ax=ax, label="trace of the metric", cmap="Blues")
    style: Any = {"facecolors": "none", "edgecolors": "crimson", "linewidths": 0.7}
    ax.add_collection(PolyCollection(list(outlines[..., ::-1]), **style), autolim=False)
    return ax


def edges(
    graph: Graph, values: Any, positions: Any, *, ax: Any = None, label: str = "weight"
) -> Any:
    """Draw a graph with each edge's value as its width and colour.

    Parameters
    ----------
    graph : Graph
    values : one per edge or group, a dict from edges, a function of (u, v), or a solved expression
        A closed edge is left out, and so is one whose value is masked or not finite.
    positions : (n, 2) array in node order, or a mapping or DataFrame by label
        Each node's (x, y).
    ax : matplotlib Axes, optional
    label : str
        The title of the colour bar.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        If a shape is wrong, or an edge or a node is omitted.

    Examples
    --------
    >>> ax = plt.Figure().add_subplot()
    >>> edges(Graph([(0, 1)]), {(1, 0): 2}, [(0, 0), (1, 1)], ax=ax) is ax
    True
    """
    if not isinstance(graph, Graph):
        raise ValueError(f"graph must be a cvxgraph Graph, not {type(graph).__name__}")
    values = getattr(values, "value", values)
    read = (
        graph._ordered
        if np.shape(values) == (graph.num_groups,) and not is_by_edge(as_pandas(values))
        else graph._by_edge
    )
    values = _data("values", read("values", values), None)
    if graph.groups is not None and values.shape == (graph.num_groups,):
        values = values[graph.groups]
    values = real_array("values", values, (graph.num_edges,))
    points = _points(graph, positions)

    shown = np.flatnonzero(np.isfinite(values) & np.isfinite(graph.weights))
    shown = shown[np.argsort(np.abs(values[shown]), kind="stable")]  # the heaviest on top
    segments, values = list(points[graph._ends[shown]]), values[shown]
    largest = np.abs(values).max(initial=0) or 1
    signed = values.min(initial=0) < -1e-3 * largest  # a solver's zero can be just below it
    colours: Any = {"cmap": "coolwarm" if signed else "copper_r"}
    colours["norm"] = Normalize(-largest if signed else 0, largest)
    widths = 0.4 + 3.5 * np.abs(values) / largest
    lines = LineCollection(segments, array=values, linewidths=widths, **colours)
    ax = ax or plt.gca()
    ax.add_collection(lines)
    ax.scatter(*points.T, s=min(6, 2000 / max(len(points), 1)), color="0.3", zorder=2)
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.8)
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    return ax


def convergence(problem: Any, *, ax: Any = None, gap: bool = False) -> Any:
    """Draw the proven bounds against the iteration, for a solved problem or its report.

    Consensus proves its bounds only at the end, so its residuals are drawn.

    Parameters
    ----------
    problem : cp.Problem, or its report
    ax : matplotlib Axes, optional
    gap : bool
        Draw the bounds' relative gap instead, on a log scale.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        If none of cvxgraph's methods has solved the problem.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> prob = cg.gdmp_problem(Grid((4, 4)), (0, 0), (3, 3), lower=1, upper=3, budget=20)
    >>> _ = prob.solve(method="gdmp_admm")
    >>> convergence(prob, ax=plt.Figure().add_subplot()).get_ylabel()
    'objective'
    """
    gap = flag("gap", gap)
    report = getattr(getattr(problem, "solver_stats", None), "extra_stats", problem)
    if not isinstance(report, Report) or not report.history:
        raise ValueError("problem has no history. Solve it first, by one of cvxgraph's methods")
    if hasattr(report.history[0], "primal_residual"):
        names, title, scale = ["primal_residual", "dual_residual"], "scaled residual", "log"
    elif gap:
        names, title, scale = ["gap"], "relative gap", "log"
    else:
        names, title, scale = ["upper_bound", "lower_bound"], "objective", "linear"

    ax = ax or plt.gca()
    steps = [entry.iteration for entry in report.history]
    for name in names:
        curve = np.ma.masked_invalid([getattr(entry, name) for entry in report.history])
        ax.plot(steps, curve, marker="." if len(steps) < 100 else "", label=name.replace("_", " "))
    if scale == "log" and any((line.get_ydata() > 0).any() for line in ax.lines[-len(names) :]):
        ax.set_yscale("log")
    ax.set(xlabel="iteration", ylabel=title)
    _whole_ticks(ax.xaxis)
    ax.legend()
    return ax


def online_run(game: Any, *, ax: Any = None, bound: bool = True) -> Any:
    """Draw an ``OnlineFormation``'s net value against the offers, with a tick for each accepted.

    Parameters
    ----------
    game : OnlineFormation
    ax : matplotlib Axes, optional
    bound : bool
        Add ``offline_bound()``, which takes a while on a large graph.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    ValueError
        If ``game`` is not an ``OnlineFormation``.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> game = cg.OnlineFormation(Graph([(0, 1), (1, 2)]), "log_spanning_trees", price=1)
    >>> _ = game.offer(0, 2)
    >>> online_run(game, ax=plt.Figure().add_subplot(), bound=False).get_xlabel()
    'offers made'
    """
    from cvxgraph.backends.online.game import Game  # imports numba

    played = getattr(game, "_game", None)
    if not isinstance(played, Game):
        raise ValueError(f"game must be an OnlineFormation, not {type(game).__name__}")
    rules, rounds = played.rules, np.r_[0, np.array(played.history.accepted, dtype=int) + 1]
    counts = np.unique(np.linspace(0, rounds.size - 1, _MOST_VALUES + 1).round().astype(int))
    values = [rules.function.sign * (played.objective_after(k) - rules.price * k) for k in counts]
    limit = game.offline_bound() if flag("bound", bound) else None

    ax = ax or plt.gca()
    points = np.r_[rounds[counts], game.num_offers], [*values, values[-1]]
    steps = "steps-post" if counts.size == rounds.size else "default"
    (line,) = ax.plot(*points, drawstyle=steps, label=f"online, {rules.policy}")
    rug = {"transform": ax.get_xaxis_transform(), "color": line.get_color(), "label": "accepted"}
    ax.plot(rounds[1:], np.full(rounds.size - 1, 0.02), "|", **rug)
    if limit is not None:
        ax.axhline(limit, color="black", linestyle="--", label="offline bound")
    name = rules.function.name.replace("_", " ") + (", net of the price" if rules.price else "")
    ax.set(xlabel="offers made", ylabel=name)
    _whole_ticks(ax.xaxis)
    ax.legend()
    return ax


def _points(graph: Graph, positions: Any) -> Floats:
    shape = graph.num_nodes, 2
    if is_frame(positions := as_pandas(positions)):
        if positions.columns.tolist() == ["y", "x"]:
            positions = positions[["x", "y"]]
        positions = dict(zip(positions.index, positions.to_numpy(), strict=True))
    if hasattr(positions, "keys"):
        if missing := [node for node in graph.nodes if node not in positions]:
            raise ValueError(f"positions omits the node {missing[0]!r}")
        return real_array("positions", [positions[node] for node in graph.nodes], shape)
    points = real_array("positions", positions, shape)
    check_order(graph, "positions", points.tolist())
    return points


def _wires(graph: Any, base: Any, positions: Any) -> tuple[Ints, Floats]:
    """Return the ends of a circuit's edges, the base's included, and its nodes' positions."""
    if positions is None:
        raise ValueError("a graph is drawn at its nodes' positions, but positions is None")
    wires = Edges.of(graph, base, may_be_apart=True)
    return np.c_[wires.tail, wires.head], _points(wires.graph, positions)


def _streams(grid: Grid, values: Floats, ax: Any, label: str) -> Any:
    size = np.linalg.norm(values, axis=-1)
    # The few cells at a source would otherwise use up the whole scale.
    top = float(np.quantile(size, 0.995) or size.max() or 1)
    ax = weights(grid, size, ax=ax, label=label, cmap="Oranges", norm=PowerNorm(0.7, 0, top))
    if min(grid.shape) > 1:
        shown = np.where(size[..., None] > 0.02 * top, values / grid.spacing, np.nan)
        columns, rows = np.arange(grid.shape[1]), np.arange(grid.shape[0])
        limits = ax.axis()
        ax.streamplot(columns, rows, shown[..., 1], shown[..., 0], color="0.25", linewidth=0.5)
        ax.axis(limits)
    return ax


def _fronts(ax: Any, route: Geodesic, levels: Any, colour: str) -> Any:
    time = np.ma.masked_invalid(route.arrival_time)
    if min(time.shape) > 1:
        ax.contour(time, levels=levels, colors=colour, linewidths=0.4)
    if route.path:
        rows, columns = np.transpose(route.path)
        ax.plot(columns, rows, color="crimson", marker="o", markevery=[0, -1], linewidth=1.2)
    return ax


def _whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5], integer=True, min_n_ticks=1))


def _plane(grid: Grid) -> tuple[int, ...]:
    if not isinstance(grid, Grid) or grid.ndim != 2:
        raise ValueError(f"grid must be a 2-D Grid, but it is {grid!r}. Draw a slice of 3-D data")
    return grid.shape


def _route(grid: Grid, values: Any, sources: Any, targets: Any) -> Geodesic:
    _plane(grid)
    values, sources, targets = grid._aligned(values=values, sources=sources, targets=targets)
    costs = values if np.ma.isMaskedArray(values) else _cells(grid, values)
    return geodesic(grid, costs, sources, targets)


def _cells(grid: Grid, values: Any, *each: int) -> Floats:
    shape = (*_plane(grid), *each)
    return _data("values", grid._aligned(values=values)[0], shape)


def _data(name: str, values: Any, shape: tuple[int, ...] | None) -> Floats:
    """Take numbers, or a solved variable or expression."""
    values = getattr(values, "value", values)
    if values is None:
        raise ValueError(f"{name} has no value. Solve the problem first")
    return real_array(name, values, shape)

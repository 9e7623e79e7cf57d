"""Each picture shows the data that it is given, on labelled axes."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph import plot
from tests import online_reference as ref

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

MASK = np.zeros((6, 9), bool)
MASK[2, 4] = True
GRID = cg.Grid(MASK.shape, spacing=(2, 1), mask=MASK)
CELLS = 1 + np.arange(54.0).reshape(MASK.shape) / 54
ENDS = (0, 0), (5, 8)
TRIANGLE = cg.Graph([("a", "b"), ("b", "c"), ("c", "a")])
CORNERS = {"c": (0, 1), "a": (0, 0), "b": (2, 0)}
BASE, OFFERS = ref.weighted_instance(8, 12, seed=0)


@pytest.fixture(autouse=True)
def on_no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def played(objective=ref.TREES, offers=OFFERS, **terms):
    game = cg.OnlineFormation(BASE, objective, horizon=len(offers), **terms)
    return game, ref.play(game, offers)


def solved():
    candidates = cg.Graph([offer[:2] for offer in OFFERS], 8)
    problem = cg.formation_problem(BASE, candidates, ref.TREES, budget=4)
    problem.solve(method="online_primal_dual")
    return problem


PICTURES = {
    "weights": lambda: (GRID, CELLS),
    "arrival_time": lambda: (GRID, CELLS, *ENDS),
    "design": lambda: (GRID, CELLS, *ENDS),
    "flow": lambda: (GRID, np.ones((6, 9, 2))),
    "voltage": lambda: (GRID, CELLS, *ENDS),
    "current": lambda: (GRID, CELLS, *ENDS),
    "metric": lambda: (GRID, CELLS[..., None, None] * np.eye(2)),
    "edges": lambda: (TRIANGLE, [1, 2, 3], CORNERS),
    "convergence": lambda: (solved(),),
    "online_run": lambda: (played(budget=4)[0],),
}


@pytest.mark.parametrize("name", plot.__all__)
def test_it_draws_on_the_given_axes_and_labels_them(name):
    figure, (ax, current) = plt.subplots(1, 2, figsize=(4, 2))
    assert getattr(plot, name)(*PICTURES[name](), ax=ax) is ax
    assert ax.has_data() and not current.has_data()
    assert ax.get_xlabel() and ax.get_ylabel()
    keys = [bar.get_ylabel() for bar in figure.axes[2:]] or ax.get_legend().get_texts()
    assert keys and all(keys)
    figure.canvas.draw()


def test_the_current_axes_are_the_default():
    ax = plt.subplots()[1]
    assert plot.weights(GRID, cp.Constant(CELLS)) is ax


def test_a_design_shows_its_weights_and_its_route():
    ax = plot.design(GRID, CELLS, *ENDS)
    shown = ax.images[0].get_array()
    assert (shown.mask == MASK).all() and (shown == CELLS).all()
    assert ax.get_aspect() == 2
    route = [(row, column) for column, row in ax.lines[0].get_xydata()]
    assert route == cg.geodesic(GRID, CELLS, *ENDS).path


def test_arrival_times_along_a_strip_are_sums_of_weights():
    ax = plot.arrival_time(cg.Grid((1, 4)), [[1, 2, 3, 4]], (0, 0), (0, 3))
    assert ax.images[0].get_array().tolist() == [[0, 2, 5, 9]]


def test_streamlines_follow_the_flow_on_stretched_cells():
    ax = plot.flow(cg.Grid((6, 9), spacing=(2, 1)), np.broadcast_to([3.0, 4.0], (6, 9, 2)))
    assert (ax.images[0].get_array() == 5).all()
    line = max(ax.collections[0].get_segments(), key=len)
    columns, rows = line[-1] - line[0]
    assert 2 * rows / columns == pytest.approx(3 / 4)


def test_an_ellipse_has_the_shape_of_its_metric():
    W = np.array([[5.0, 2.0], [2.0, 1.5]])
    outlines = plot.metric(GRID, np.broadcast_to(W, (6, 9, 2, 2))).collections[0].get_paths()
    assert len(outlines) == (~MASK).sum()
    points = outlines[0].vertices[:, ::-1] * GRID.spacing  # around the cell (0, 0)
    radii = np.einsum("ti,ij,tj->t", points, np.linalg.inv(W), points)
    assert radii == pytest.approx(radii[0])


def test_edges_join_their_nodes_and_thicken_with_their_values():
    lines = plot.edges(TRIANGLE, [3, np.nan, 1], CORNERS).collections[0]
    assert np.array(lines.get_segments()).tolist() == [[[0, 1], [0, 0]], [[0, 0], [2, 0]]]
    assert lines.get_array().tolist() == [1, 3]
    assert lines.get_linewidths()[0] < lines.get_linewidths()[1]


def test_edges_take_signed_values_by_group():
    grouped = cg.Graph(TRIANGLE.edges, groups=[0, 1, 0])
    lines = plot.edges(grouped, [1, -2], CORNERS).collections[0]
    assert (lines.get_array().tolist(), lines.get_clim()) == ([1, 1, -2], (-2, 2))


def test_convergence_shows_the_bounds_that_were_proven():
    report = solved().solver_stats.extra_stats
    upper, lower = plot.convergence(report).lines
    assert lower.get_xydata().tolist() == [[p.iteration, p.lower_bound] for p in report.history]
    assert upper.get_ydata().compressed().tolist() == [report.upper_bound]
    ax = plot.convergence(report, ax=plt.subplots()[1], gap=True)
    assert (ax.lines[0].get_ydata()[-1], ax.get_yscale()) == (report.gap, "log")


def test_convergence_of_a_consensus_shows_its_residuals():
    xs = [cp.Variable() for _ in range(3)]
    cost = sum(cp.square(x - k) for k, x in enumerate(xs))
    problem = cp.Problem(cp.Minimize(cost), [cg.consensus(cg.Graph([(0, 1), (1, 2)]), xs)])
    problem.solve(method="consensus_admm")
    report = problem.solver_stats.extra_stats
    ends = [line.get_ydata()[-1] for line in plot.convergence(problem).lines]
    assert ends == [report.primal_residual, report.dual_residual]


@pytest.mark.parametrize(
    ("objective", "terms"), [(ref.TREES, {"budget": 4}), (ref.RESISTANCE, {"price": 0.2})]
)
def test_a_run_shows_the_net_value_after_each_acceptance(objective, terms):
    game, answers = played(objective, **terms)
    curve, ticks, bound = plot.online_run(game).lines
    assert ticks.get_xdata().tolist() == (np.flatnonzero(answers) + 1).tolist()
    assert curve.get_xdata().tolist() == [0, *ticks.get_xdata(), 12]
    for seen, value in zip(*curve.get_data(), strict=True):
        taken = [offer for offer, answer in zip(OFFERS, answers[:seen], strict=False) if answer]
        cost = ref.sign(objective) * terms.get("price", 0) * len(taken)
        assert value == pytest.approx(ref.value(objective, ref.laplacian(BASE, taken)) - cost)
    assert bound.get_ydata()[0] == game.offline_bound()


@pytest.mark.parametrize("repeats", [0, 20])
def test_a_run_of_any_length_ends_at_its_value(repeats):
    game = played(offers=OFFERS * repeats, price=0)[0]
    curve, _ = plot.online_run(game, bound=False).lines
    assert len(curve.get_xdata()) < 70
    assert curve.get_xydata()[-1].tolist() == [12 * repeats, game.value]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.weights(cg.Grid((2, 2, 2)), 1), "2-D Grid"),
        (lambda: plot.weights(GRID, CELLS.T), "has shape"),
        (lambda: plot.design(GRID, cp.Variable((6, 9)), *ENDS), "Solve the problem first"),
        (lambda: plot.metric(GRID, np.ones((6, 9, 2, 2)), step=0), "step must be"),
        (lambda: plot.edges(GRID, 1, CORNERS), "must be a cvxgraph Graph"),
        (lambda: plot.edges(TRIANGLE, 1, {"a": (0, 0)}), "omits the node 'b'"),
        (lambda: plot.convergence(cp.Problem(cp.Minimize(0))), "Solve it first"),
        (lambda: plot.online_run(TRIANGLE), "must be an OnlineFormation"),
    ],
)
def test_bad_input_is_named_and_draws_nothing(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
    assert not plt.get_fignums()


def test_a_circuit_shows_its_voltages_and_currents():
    row, (_, axes) = cg.Grid((1, 4)), plt.subplots(1, 4, figsize=(6, 2))
    volts = plot.voltage(row, 2, (0, 0), (0, 3), ax=axes[0]).images[0].get_array()
    assert volts[0].tolist() == pytest.approx([1.5, 1, 0.5, 0])
    through = plot.current(row, 2, (0, 0), (0, 3), ax=axes[1]).images[0].get_array()
    assert through[0].tolist() == pytest.approx([0.5, 1, 1, 0.5])

    bypass, drawn = (
        (cg.Graph([("c", "a")]), 0.5, "a", "c"),
        {"base": TRIANGLE, "positions": CORNERS},
    )
    nodes = plot.voltage(*bypass, ax=axes[2], **drawn).collections[1]
    assert nodes.get_array().tolist() == pytest.approx([0.5, 0.25, 0])
    assert nodes.get_offsets().tolist() == [[0, 0], [2, 0], [0, 1]]
    wires = plot.current(*bypass, ax=axes[3], **drawn).collections[0]
    assert wires.get_array().tolist() == pytest.approx([0.25, 0.25, 0.25, 0.5])
    with pytest.raises(ValueError, match="positions is None"):
        plot.current(TRIANGLE, 1, "a", "c")

"""gdmp_integer against every choice of a small model, or against HiGHS on stock cvxpy."""

import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.geodesic.integer import diving, tabu

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
LATTICE = list(nx.grid_2d_graph(3, 4).edges)
START, ENDS = (0, 0), [(2, 3), (1, 3)]
DOMAINS = {
    "graph": cg.Graph(LATTICE),
    "arcs": cg.Graph(LATTICE + [(v, u) for u, v in LATTICE[::2]], directed=True),
    "grid": cg.Grid((3, 4)),
}
# Each takes the two distances, their values before any choice, the spending, and `minimum`.
GOALS = {
    "delay": lambda d, d0, spent, least: (d[0], [5.5 - spent]),
    "sum": lambda d, d0, spent, least: (d[0] + 2 * d[1], [5.5 - spent]),
    "worst": lambda d, d0, spent, least: (least(d[0], 1.2 * d[1]), [5.5 - spent]),
    "net": lambda d, d0, spent, least: (d[0] - 0.4 * spent, []),
    "cost": lambda d, d0, spent, least: (-spent, [d[0] - d0[0] - 2]),
    "cost of two": lambda d, d0, spent, least: (-spent, [d[0] - d0[0] - 1, d[1] - d0[1] - 2]),
    "too far": lambda d, d0, spent, least: (d[0], [d[1] - d0[1] - 6, 2 - spent]),
}
ROWS = {
    "none": lambda y: [],
    "count": lambda y: [y.sum() - 2, 2 - y.sum()],
    "logic": lambda y: [y[1] - y[0], 1 - y[2] - y[3], y[0] + y[2] + y[3] - 1],
}


class Model:
    """Stands of cells or edges, each with one whole number. Even seeds have whole data."""

    def __init__(self, domain, goal, rows, seed, *, size=7, most=1):
        rng, self.domain = np.random.default_rng(seed), DOMAINS[domain]
        self.shape = (3, 4) if domain == "grid" else (self.domain.num_edges,)
        self.base, delay = rng.uniform(1, 5, (2, np.prod(self.shape)))
        self.cost = rng.uniform(1, 3, size)
        if seed % 2 == 0:
            self.base, delay, self.cost = self.base.round(), delay.round(), self.cost.round()
        self.stands = delay[:, None] * (rng.permutation(delay.size)[:, None] % size == range(size))
        self.goal, self.rows, self.size, self.most = GOALS[goal], ROWS[rows], size, most
        self.before = self.distances(self.base)

    def distances(self, w):
        time = [cg.geodesic(self.domain, w.reshape(self.shape), START, end) for end in ENDS]
        return [route.distance for route in time]

    def problem(self, *, flipped=False):
        kind = {"boolean": True} if self.most == 1 else {"integer": True, "bounds": [0, self.most]}
        x = cp.Variable(self.size, **kind)
        self.y = y = self.most - x if flipped else x
        w = cp.reshape(self.base + self.stands @ y, self.shape, order="C")
        d = [cg.geodesic_distance(self.domain, w, START, end) for end in ENDS]
        value, rows = self.goal(d, self.before, self.cost @ y, cp.minimum)
        return cp.Problem(cp.Maximize(value), [row >= 0 for row in rows + self.rows(y)])

    def worth(self, y):
        if min(self.rows(y), default=0) < 0:
            return -np.inf
        d = self.distances(self.base + self.stands @ y)
        value, rows = self.goal(d, self.before, self.cost @ y, min)
        return value if min(rows, default=0) >= -1e-9 else -np.inf

    def optimum(self):
        choices = itertools.product(range(self.most + 1), repeat=self.size)
        return max(self.worth(np.array(y)) for y in choices)


def check(model, *, flipped=False):
    optimum, problem = model.optimum(), model.problem(flipped=flipped)
    for options in ({"max_iters": 2}, {"exact": True, "tol": 1e-7}):
        value = problem.solve(method="gdmp_integer", **options)
        for step in problem.solver_stats.extra_stats.history:
            assert step.lower_bound - 1e-9 <= optimum <= step.upper_bound + 1e-9
        if model.y.value is not None:
            assert not (model.y.value % 1).any()
            assert value == pytest.approx(model.worth(model.y.value))
    assert problem.status == (cp.OPTIMAL if optimum > -np.inf else cp.INFEASIBLE)
    assert value == pytest.approx(optimum, rel=1e-7)


@pytest.fixture
def trees_alone(monkeypatch):
    """On so small a model the heuristics find the optimum, which would hide a wrong pruning."""
    monkeypatch.setattr(diving, "round_off", lambda *args: None)
    monkeypatch.setattr(diving, "dive", lambda *args: None)
    monkeypatch.setattr(tabu, "search", lambda *args: [])


CASES = list(zip(itertools.cycle(DOMAINS), 2 * [*GOALS], itertools.cycle([*ROWS, "none"])))


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_booleans(seed, request):
    if seed >= len(GOALS):
        request.getfixturevalue("trees_alone")
    check(Model(*CASES[seed], seed, size=6), flipped=seed % 3 == 1)


@pytest.mark.parametrize("seed", [0, 1, 4, 5])
def test_bounded_integers(seed, trees_alone):
    check(Model(*CASES[seed], seed, size=4, most=2), flipped=seed == 1)


@pytest.mark.parametrize("seed", range(3))
def test_continuous_variables_beside_whole_ones(seed):
    model, graph = Model("graph", "delay", "none", seed), DOMAINS["graph"]
    ends = np.array([[graph.nodes.index(node) for node in edge] for edge in graph.edges]).T
    x, extra = cp.Variable(7, boolean=True), cp.Variable(graph.num_edges, nonneg=True)
    w, spent = model.base + extra, model.cost @ x + 0.2 * cp.sum(extra)
    phi = cp.Variable(graph.num_nodes)
    rise = phi[graph.nodes.index(ENDS[0])] - phi[graph.nodes.index(START)]

    def problem(delay, *more):
        limits = [extra <= model.stands @ x, *more]
        if seed == 0:
            return cp.Problem(cp.Minimize(spent), [delay >= model.before[0] + 2, *limits])
        return cp.Problem(cp.Maximize(delay), [spent <= 6, *limits])

    optimum = problem(rise, cp.abs(phi[ends[0]] - phi[ends[1]]) <= w).solve(cp.HIGHS)
    own = problem(cg.geodesic_distance(graph, w, START, ENDS[0]))
    assert own.solve(method="cvxgraph") == pytest.approx(optimum, rel=2e-4)
    assert (own.status, own.solver_stats.solver_name) == (cp.OPTIMAL, "gdmp_integer")
    assert max(np.max(constraint.violation()) for constraint in own.constraints) < 1e-8


@pytest.mark.parametrize(
    "value",
    [
        lambda w: cg.geodesic_distance(cg.Grid((3, 4), scheme="forward"), w, START, ENDS[0]),
        lambda w: cp.log(cg.geodesic_distance(DOMAINS["grid"], w, START, ENDS[0])),
        lambda w: cg.total_travel_cost(DOMAINS["grid"], w, {(START, e): 1 for e in ENDS}),
    ],
    ids=["forward", "logarithm", "trips"],
)
def test_models_that_need_the_general_relaxation(value):
    model, x = Model("grid", "delay", "none", 1, size=4), cp.Variable(4, boolean=True)
    goal = value(cp.reshape(model.base + model.stands @ x, (3, 4), order="C"))
    values = []
    for x.value in np.eye(4):
        values.append(goal.value)
    problem = cp.Problem(cp.Maximize(goal), [cp.sum(x) <= 1])
    assert problem.solve(method="gdmp_integer", exact=True) == pytest.approx(max(values), rel=1e-3)
    assert problem.status == cp.OPTIMAL and x.value[np.argmax(values)] == 1

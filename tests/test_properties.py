"""What must hold for any problem of the offline families, tried on seeded random ones."""

import copy
import math
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from tests import ground
from tests.reference import assert_encloses, assert_solved, landscape

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
NODES, EDGES = 9, 18
METHODS = {
    "geodesic_distance": ["gdmp_admm", "gdmp_flow", "gdmp_subgradient"],
    "algebraic_connectivity": ["spectral"],
    "log_spanning_trees": ["spectral"],
    "total_effective_resistance": ["spectral"],
}
PAIRS = [(atom, method) for atom, methods in METHODS.items() for method in methods]
BUDGETS = [
    lambda w, b: cp.sum(w) <= b,
    lambda w, b: b - sum(w) >= 0,
    lambda w, b: cp.mean(w) <= b / EDGES,
    lambda w, b: np.full(EDGES, 3.0) @ w <= 3 * b,
    lambda w, b: cp.sum(w[:5]) <= b - cp.sum(w[5:]),
    lambda w, b: cp.norm1(w) <= b,
    lambda w, b: cp.NonNeg(b - cp.cumsum(w)[-1]),
]
BOXES = [
    lambda w, low, high: [w >= low, w <= high],
    lambda w, low, high: [low - w <= 0, 2 * high >= 2 * w],
    lambda w, low, high: [cp.abs(w - (low + high) / 2) <= (high - low) / 2],
    lambda w, low, high: [cp.min(w / low) >= 1, *(w[k] <= high[k] for k in range(EDGES))],
]
FURTHER = [
    lambda w, low: [],
    lambda w, low: [cp.sum(w[::2]) <= 1.2 * low[::2].sum()],
    lambda w, low: [w[0] - low[0] == w[1] - low[1]],
    lambda w, low: [cp.norm(w - low) <= 0.8],
    lambda w, low: [cp.abs(cp.diff(w - low)) <= 0.2],
    lambda w, low: [cp.sum(cp.exp(w - low)) <= 1.25 * EDGES],
]


def random_problem(atom, seed, *, phrasing=0, further=0, unit=1.0, relabel=False):
    G = nx.connected_watts_strogatz_graph(NODES, 4, 0.5, seed=seed)
    edges, low, name = list(G.edges), unit * landscape(EDGES, seed, 0.4), list(range(NODES))
    if relabel:
        rng = np.random.default_rng(seed)
        order, name = rng.permutation(EDGES), [f"node {k}" for k in rng.permutation(NODES)]
        edges, low = [(name[edges[k][1]], name[edges[k][0]]) for k in order], low[order]
    w = cp.Variable(EDGES, nonneg=True, name="w")
    ends = (name[0], name[NODES // 2]) if atom == "geodesic_distance" else ()
    value = getattr(cg, atom)(cg.Graph(edges), w, *ends)
    limits = [
        *BOXES[phrasing % len(BOXES)](w, low, 3 * low),
        BUDGETS[phrasing % len(BUDGETS)](w, 1.4 * low.sum()),
        *FURTHER[further](w, low),
    ]
    return cp.Problem(cp.Maximize(value) if value.is_concave() else cp.Minimize(value), limits)


def solved(problem, method="cvxgraph"):
    return problem.solve(method=method, tol=1e-5)


@pytest.mark.parametrize("atom", METHODS)
@pytest.mark.parametrize("seed", range(2))
def test_equivalent_phrasings_give_one_answer(seed, atom):
    values = [solved(random_problem(atom, seed, phrasing=k)) for k in range(len(BUDGETS))]
    np.testing.assert_allclose(values, random_problem(atom, seed).solve(cp.CLARABEL), rtol=2e-5)


@pytest.mark.parametrize(("atom", "method"), PAIRS)
@pytest.mark.parametrize("further", range(len(FURTHER)))
def test_a_method_agrees_with_clarabel_or_refuses(further, atom, method):
    problem = random_problem(atom, 10 + further, phrasing=further, further=further)
    optimum = problem.solve(solver=cp.CLARABEL)
    if further and method in ("gdmp_flow", "gdmp_subgradient"):
        with pytest.raises(cg.StructureError, match="constraint"):
            problem.solve(method=method)
        assert problem.value == optimum
        return
    for steps in (1, 3, 12):
        problem.solve(method=method, max_iters=steps)
        assert_encloses(problem.solver_stats.extra_stats, optimum)
    problem.solve(method=method, tol=1e-2)
    report = problem.solver_stats.extra_stats
    if method == "gdmp_subgradient" and report.gap > 1e-2:  # its proof can lag far behind its value
        assert problem.status == cp.USER_LIMIT and problem.value == pytest.approx(optimum, rel=1e-2)
        assert_encloses(report, optimum)
    else:
        assert_solved(problem, optimum, 1e-2)


@pytest.mark.parametrize(
    "method", ["gdmp_admm", "spectral", "online_primal_dual", "consensus_admm"]
)
def test_a_method_refuses_another_family(method):
    problem = random_problem("log_spanning_trees" if "gdmp" in method else "geodesic_distance", 0)
    with pytest.raises(cg.StructureError):
        problem.solve(method=method)
    assert problem.status is None


@pytest.mark.parametrize("atom", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_labels_and_units_change_nothing_else(seed, atom):
    value = solved(random_problem(atom, seed))
    assert solved(random_problem(atom, seed, relabel=True)) == pytest.approx(value, rel=2e-5)
    for unit in (1e-6, 1e6):
        scaled = solved(problem := random_problem(atom, seed, unit=unit))
        back = {
            "log_spanning_trees": scaled - (NODES - 1) * math.log(unit),
            "total_effective_resistance": scaled * unit,
        }.get(atom, scaled / unit)
        assert problem.status == cp.OPTIMAL and back == pytest.approx(value, rel=2e-5)


@pytest.mark.parametrize(("atom", "method"), PAIRS)
def test_one_step_sets_everything_and_leaves_no_old_dual(atom, method):
    problem = random_problem(atom, 0)
    problem.solve(solver=cp.CLARABEL)
    for constraint in problem.constraints:
        constraint.save_dual_value(np.full(constraint.shape, 1234.5))
    value = problem.solve(method=method, max_iters=1, tol=1e-12)
    assert problem.status in (cp.USER_LIMIT, cp.OPTIMAL) and value == problem.objective.value
    assert (problem.solver_stats.solver_name, problem.solver_stats.num_iters) == (method, 1)
    assert not any(np.any(c.dual_value == 1234.5) for c in problem.constraints)


@pytest.mark.parametrize("atom", METHODS)
def test_a_bare_solve_works(atom):
    problem = random_problem(atom, 0)
    assert problem.solve() == pytest.approx(solved(random_problem(atom, 0)), rel=1e-3)


@pytest.mark.parametrize(("atom", "method"), [pair for pair in PAIRS if "flow" not in pair[1]])
def test_resuming_at_the_optimum_cuts_the_iterations(atom, method):
    problem = random_problem(atom, 1)
    value, steps = problem.solve(method=method), problem.solver_stats.num_iters
    assert problem.solve(method=method, warm_start=True) == pytest.approx(value, rel=1e-3)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters < steps


@pytest.mark.parametrize("atom", ["log_spanning_trees", "total_effective_resistance"])
def test_spectral_starts_at_the_values_of_the_variables(atom):
    cold, warm = random_problem(atom, 1), random_problem(atom, 1)
    value = cold.solve(method="spectral", tol=1e-4)
    warm.solve(solver=cp.CLARABEL)
    assert warm.solve(method="spectral", tol=1e-4, warm_start=True) == pytest.approx(
        value, rel=1e-4
    )
    assert warm.solver_stats.num_iters < cold.solver_stats.num_iters


def leader_problem(form, seed, *, unit=1.0, relabel=False):
    """Return a design of weights and of pinning gains, on nodes of unequal masses."""
    G, name = nx.connected_watts_strogatz_graph(NODES, 4, 0.5, seed=seed), np.arange(NODES)
    name = np.random.default_rng(seed).permutation(NODES) if relabel else name
    graph, masses = cg.Graph(name[list(G.edges)]), landscape(NODES, seed, 1.0)[np.argsort(name)]
    w, x, t = cp.Variable(EDGES, nonneg=True), cp.Variable(NODES, nonneg=True), cp.Variable()
    L, S, kept = cg.laplacian(graph, w), np.diag(masses**-0.5), np.sort(name[2:])
    value, limits = {
        "masses": (cg.algebraic_connectivity(graph, w, masses=masses), []),
        "submatrix": (cp.lambda_min(L[kept][:, kept]), []),
        "tr_inv": (-(unit**2) * cp.tr_inv(S @ (L + cp.diag(x)) @ S), []),
        "inequality": (t, [L + cp.diag(x) >> t * np.diag(masses)]),
    }[form]
    limits += [cp.sum(w) + masses @ x <= 9 * unit, x <= unit / 4]
    return cp.Problem(cp.Maximize(value), limits)


@pytest.mark.parametrize("form", ["masses", "submatrix", "tr_inv", "inequality"])
def test_grounds_and_masses_enclose_the_optimum_under_any_labels_and_units(form):
    problem = leader_problem(form, 0)
    optimum = problem.solve(solver=cp.CLARABEL)
    for steps in (1, 3):
        problem.solve(method="spectral", max_iters=steps, warm_start=False)
        assert_encloses(problem.solver_stats.extra_stats, optimum)
    for unit in (1e-6, 1e6):
        problem = pickle.loads(pickle.dumps(leader_problem(form, 0, unit=unit, relabel=True)))
        assert solved(problem, "spectral") / unit == pytest.approx(optimum, rel=2e-5)
        assert problem.status == cp.OPTIMAL


def learning_problem(model, l1, *, unit=1.0, size=7):
    """Return a model of a graph behind signals, and what the unit of their variance costs it."""
    signals = np.cumsum(np.random.default_rng(size).standard_normal((size, 20)), axis=0)
    S, graph = unit * np.cov(signals), cg.Graph.complete(size)
    w = cp.Variable(graph.num_edges)
    L = cg.laplacian(graph, w)
    if "generalised" in model:
        L = L + cp.diag(cp.Variable(size, nonneg=model == "generalised"))
    penalty = 0.05 * unit * (4 * cp.sum(w) if l1 == "weights" else cp.sum(cp.abs(L)))
    if "degree" in model:
        fit = cp.sum(cp.log(cg.degrees(graph, w))) - ("ridge" in model) * cp.sum_squares(unit * w)
    else:
        fit = cp.log_det(L + (model == "laplacian") * np.ones((size, size)) / size)
    problem = cp.Problem(cp.Maximize(fit - cp.trace(S @ L) - penalty), [w >= 0])
    return problem, (size - (model == "laplacian")) * math.log(unit)


LEARNERS = ["laplacian", "generalised", "generalised, any diagonal", "degree", "degree, ridge"]


@pytest.mark.parametrize("model", LEARNERS)
@pytest.mark.parametrize("l1", ["weights", "entries"])
def test_graph_learning_is_proved_without_upper_bounds_in_any_unit(l1, model):
    reference = learning_problem(model, l1)[0]
    optimum, slack = reference.solve(cp.CLARABEL), reference.constraints[0].dual_value
    for method, unit in ("spectral", 1.0), ("cvxgraph", 1e6 if l1 == "weights" else 1e-6):
        problem, shift = learning_problem(model, l1, unit=unit)
        problem.solve(method="spectral", max_iters=3)
        assert_encloses(problem.solver_stats.extra_stats, optimum - shift)
        problem.solve(method=method, tol=1e-5, warm_start=False)
        assert problem.solver_stats.solver_name == "spectral"
        assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters < 200
        assert problem.value == pytest.approx(optimum - shift, rel=1e-5, abs=7e-5)
        assert_encloses(problem.solver_stats.extra_stats, optimum - shift)
        if l1 == "weights":  # at the kink of an absolute value, the duals are not unique
            np.testing.assert_allclose(problem.constraints[0].dual_value / unit, slack, atol=0.03)


def test_a_learnt_tree_follows_its_closed_form():
    """No pair costs less than the path between its ends, so only that path's edges get weight."""
    graph, places = cg.Graph.complete(150), np.cumsum(landscape(150, 0, 0.5))
    tail, head = np.triu_indices(150, 1)
    w, costs = cp.Variable(graph.num_edges, nonneg=True), places[head] - places[tail]
    problem = cp.Problem(cp.Maximize(cg.log_spanning_trees(graph, w) - costs**1.1 @ w))
    problem.solve(method="spectral", tol=1e-4)
    report = problem.solver_stats.extra_stats
    assert problem.status == cp.OPTIMAL and report.engines[0] == "working set"
    assert_encloses(report, -1.1 * np.log(np.diff(places)).sum() - 149)


def test_degrees_alone_do_not_make_a_problem_spectral():
    graph, w, x = cg.Graph.complete(4), cp.Variable(6, nonneg=True), cp.Variable(6, boolean=True)
    distance = cg.geodesic_distance(graph, w, 0, 1)
    for objective, limit, method in [
        (cp.sum(w), cg.degrees(graph, w) <= 1, None),
        (cp.min(cg.degrees(graph, x)), cp.sum(x) <= 2, None),
        (distance, cp.norm(cg.degrees(graph, w)) <= 1, "gdmp_admm"),
    ]:
        assert cg.explain(cp.Problem(cp.Maximize(objective), [limit])).method == method


def windy_problem(seed, *, turns=0, unit=1.0):
    """Return a design on random ground, which is given quarter turns clockwise, and its parts."""
    rng, ends = np.random.default_rng(seed), [(0, 0), (4, 2), (4, 3), (3, 5)]
    options = ground.random_ground(rng, (5, 6), longest=[1, 3, 6][seed % 3], keep=ends)
    low, marks = unit * landscape((5, 6), seed, 0.8), np.zeros((5, 6))
    marks[tuple(np.transpose(ends))] = 1, 2, 2, 2
    options = {k: np.rot90(v, -turns) if np.ndim(v) == 2 else v for k, v in options.items()}
    options["spacing"] = options["spacing"][:: (-1) ** turns]
    if "heading" in options:
        options["heading"] = options["heading"] + 90 * turns
    low, marks = np.rot90(low, -turns), np.rot90(marks, -turns)
    grid, w = cg.Grid(low.shape, **options), cp.Variable(low.shape)
    ends = np.argwhere(marks == 1), np.argwhere(marks == 2)
    limits = [w >= low, w <= 3 * low, cp.sum(w - low) <= 9 * unit]
    return cp.Problem(cp.Maximize(cg.geodesic_distance(grid, w, *ends)), limits), grid, ends, low


@pytest.mark.parametrize("seed", range(6))
def test_bounds_under_diagonals_and_wind_enclose_the_cheapest_flow(seed):
    problem, grid, ends, low = windy_problem(seed)
    optimum = ground.best_design(*ground.route_costs(grid, *ends), low, 3 * low, 9)
    for method, steps in [("gdmp_subgradient", 5), *(("gdmp_admm", k) for k in (1, 3, 12))]:
        problem.solve(method=method, max_iters=steps, warm_start=False)
        assert_encloses(problem.solver_stats.extra_stats, optimum)
    solved(problem)
    assert_solved(problem, optimum, 1e-5)
    assert problem.solve() == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_turning_the_ground_with_its_wind_or_changing_units_changes_nothing_else(seed):
    value = solved(windy_problem(seed)[0])
    for turns, unit in (1, 1e-6), (2, 1.0), (3, 1e6):
        problem = pickle.loads(pickle.dumps(windy_problem(seed, turns=turns, unit=unit)[0]))
        assert solved(problem) / unit == pytest.approx(value, rel=2e-5)


def test_a_large_parameter_is_read_as_plain_data(monkeypatch):
    """What makes it slow elsewhere is cvxpy's compilation."""
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    low = landscape((100, 100), 0, 0.3)
    values = [
        cg.gdmp_problem(
            cg.Grid(low.shape), (9, 9), (90, 90), lower=lower, upper=9, budget=1.2 * low.sum()
        ).solve(method="gdmp_admm")
        for lower in (low, cp.Parameter(low.shape, value=low))
    ]
    assert values[0] == values[1]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
@pytest.mark.parametrize("atom", METHODS)
def test_a_copy_gives_the_same_answer(atom, clone):
    problem = random_problem(atom, 0, further=3)
    before = clone(problem)
    value = problem.solve(method="cvxgraph")
    assert before.solve(method="cvxgraph") == clone(problem).solve(method="cvxgraph") == value


@pytest.mark.parametrize("pool", ["threads", "processes"])
def test_solves_side_by_side(pool):
    problems = [random_problem(atom, 0, further=k) for atom in METHODS for k in (0, 3)]
    expected = [problem.solve(method="cvxgraph") for problem in problems]
    spawn = get_context("spawn")
    with ThreadPoolExecutor(2) if pool == "threads" else ProcessPoolExecutor(2, spawn) as workers:
        jobs = [workers.submit(cp.Problem.solve, p, method="cvxgraph") for p in problems]
        assert [job.result() for job in jobs] == pytest.approx(expected, rel=1e-12)


def test_the_trees_of_a_large_complete_graph_follow_cayley():
    graph = cg.Graph.from_networkx(nx.complete_graph(300))
    assert cg.log_spanning_trees(graph, 1).value == pytest.approx(298 * math.log(300), rel=1e-12)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_labels_and_units_do_not_change_the_best_new_edges():
    tree, values = nx.barabasi_albert_graph(145, 1, seed=0), []
    for unit, name in ((1.0, str), (1e-6, lambda node: 144 - node)):
        edges = [(name(u), name(v)) for u, v in tree.edges]
        base = cg.Graph(edges, weights=unit * landscape(144, 0))
        x = cp.Variable((missing := base.complement()).num_edges, boolean=True)
        resistance = cg.total_effective_resistance(missing, unit * x, base=base)
        problem = cp.Problem(cp.Minimize(resistance), [cp.sum(x) <= 2])
        values.append(unit * problem.solve(method="cvxgraph", tol=0.05))
        assert x.value.sum() == 2 and "working set" in problem.solver_stats.extra_stats.engines
    assert values[0] == pytest.approx(values[1], rel=1e-9)

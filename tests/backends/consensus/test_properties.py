"""What must hold for any problem, checked on seeded ones."""

import copy
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.consensus.prox import conic
from cvxgraph.runtime import bands
from tests.routing.consensus.cases import (
    COSTS,
    GRAPHS,
    METHOD,
    TRIANGLE,
    assert_matches_clarabel,
    build,
    centralised,
    data,
    lasso,
    least_squares,
    svm,
    tied,
)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

SQUARES = [
    lambda A, b, x: cp.sum_squares(A @ x - b),
    lambda A, b, x: cp.norm(b - x @ A.T) ** 2,
    lambda A, b, x: cp.sum((A @ x - b) ** 2),
    lambda A, b, x: cp.quad_form(x, A.T @ A) - 2 * (A.T @ b) @ x + b @ b,
    lambda A, b, x: cp.quad_over_lin(A @ x - b, 2) * 2,
]
TOTALS = [
    lambda terms: cp.Minimize(sum(terms)),
    lambda terms: cp.Minimize(3 * cp.mean(cp.vstack(terms))),
    lambda terms: cp.Maximize(-np.ones(3) @ cp.hstack(terms)),
    lambda terms: cp.Maximize(-(cp.sum(terms) + 4) / 2 * 2 + 4),
    lambda terms: cp.Minimize(cp.cumsum(cp.hstack(terms))[-1]),
    lambda terms: cp.Minimize(cp.sum(cp.hstack(terms[:2]) + terms[2] / 2)),
]
FLOORS = [
    lambda x: [x >= 0],
    lambda x: [cp.min(x) >= 0],
    lambda x: [cp.NonNeg(x)],
    lambda x: [x == cp.Variable(3, nonneg=True)],
    lambda x: [-x[k] <= 0 for k in range(3)],
]


@pytest.mark.parametrize("seed", range(12))
def test_equivalent_phrasings_give_one_answer(seed):
    rng, xs = np.random.default_rng(seed), [cp.Variable(3) for _ in range(3)]
    terms = [rng.choice(SQUARES)(*data(node, 3), x) for node, x in enumerate(xs)]
    problem = tied(TOTALS[seed % len(TOTALS)](terms), xs, *rng.choice(FLOORS)(xs[seed % 3]))
    point, value = centralised(TRIANGLE, lambda node, x: (least_squares(node, x)[0], [x >= 0]))
    assert abs(problem.solve(method=METHOD)) == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(xs[0].value, point, atol=1e-4)


@pytest.mark.parametrize("seed", range(16))
def test_a_random_problem_agrees_with_clarabel_or_is_refused(seed):
    rng = np.random.default_rng(seed)
    G = nx.random_labeled_tree(count := int(rng.integers(2, 6)), seed=seed)
    G.add_edges_from(rng.integers(count, size=(2, 2)).tolist())
    xs = [cp.Variable(3) for _ in G]
    losses = [cp.norm1, cp.norm, cp.sum_squares, cp.log_sum_exp, lambda r: cp.sum(cp.huber(r))]
    limits = [lambda x: cp.norm(x) <= 1, lambda x: x >= -0.2, lambda x: cp.sum(x) == 0.5]
    terms = [rng.choice(losses)(rng.normal(size=(4, 3)) @ x - rng.normal(size=4)) for x in xs]
    first, second = rng.integers(count, size=2)
    spans = seed % 4 == 0 and first != second
    terms.append(cp.sum_squares(xs[first] + (xs[second] if spans else 1)))
    constraints = [cg.consensus(cg.Graph.from_networkx(G), xs)]
    constraints += [rng.choice(limits)(x) for x in xs if rng.random() < 0.5]
    problem = cp.Problem(cp.Minimize(sum(terms)), constraints)
    if spans:
        with pytest.raises(cg.StructureError, match="spans agents"):
            problem.solve(method=METHOD)
    else:
        assert_matches_clarabel(problem)


@pytest.mark.parametrize("cost", [least_squares, lasso])
def test_relabelling_the_nodes_changes_nothing_else(cost):
    graph, names = GRAPHS["bipartite"], "ecadb"
    problem, xs = build(graph, cost)
    problem.solve(method=METHOD)
    renamed = cg.Graph([(names[v], names[u]) for u, v in graph.edges[::-1]])
    ys = {name: cp.Variable(3) for name in names}
    total = sum(cost(node, ys[name])[0] for node, name in enumerate(names))
    other = cp.Problem(cp.Minimize(total), [cg.consensus(renamed, ys)])
    other.solve(method=METHOD)
    assert other.solver_stats.num_iters == problem.solver_stats.num_iters
    np.testing.assert_allclose([y.value for y in ys.values()], [x.value for x in xs], atol=1e-8)


@pytest.mark.parametrize("cost", [least_squares, lasso])
@pytest.mark.parametrize(("price", "length", "weight"), [(1e6, 1e-4, 1), (1e-6, 1e5, 1e3)])
def test_changing_units_changes_nothing_else(cost, price, length, weight):
    problem, xs = build(TRIANGLE, cost)
    value = problem.solve(method=METHOD)
    graph = cg.Graph(TRIANGLE.edges, weights=weight)
    other, ys = build(graph, lambda node, y: (price * cost(node, y / length)[0], []))
    assert other.solve(method=METHOD) == pytest.approx(price * value, rel=1e-8)
    assert other.solver_stats.num_iters == problem.solver_stats.num_iters
    np.testing.assert_allclose(ys[0].value / length, xs[0].value, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_iters": 1}, "max_iters"),
        ({"time_limit": 0}, "time_limit"),
        ({"callback": lambda entry: True}, "callback"),
        ({"callback": lambda entry: signal.raise_signal(signal.SIGINT)}, "interrupted"),
        ({"rho": 1, "rounds": 1}, "ran its rounds"),
    ],
)
def test_a_solve_that_stops_at_once_sets_everything_afresh(options, words):
    problem, xs = build(TRIANGLE, svm)
    problem.solve(solver=cp.CLARABEL)
    for constraint in problem.constraints:
        constraint.dual_variables[0].save_value(np.full(constraint.shape, 123.0))
    value, stats = problem.solve(method=METHOD, **options), problem.solver_stats
    report = stats.extra_stats
    assert (problem.status, stats.solver_name, stats.num_iters) == ("user_limit", METHOD, 1)
    assert value == problem.objective.value and words in report.message
    assert report.primal_residual > 1e-3 and report.gap == np.inf and not report.certified
    assert np.ptp([x.value for x in xs], axis=0).max() > 1e-3
    assert all(np.abs(c.dual_value).max() < 100 for c in problem.constraints)
    assert max(np.max(c.violation()) for c in problem.constraints[1:]) < 1e-7


def test_the_table_and_the_callback_show_the_history(capsys):
    problem, seen = build(TRIANGLE, least_squares)[0], []
    problem.solve(method=METHOD, verbose=True, callback=seen.append)
    lines = capsys.readouterr().out.splitlines()
    assert seen == problem.solver_stats.extra_stats.history
    assert [int(line.split()[0]) for line in lines[2:-1]] == [entry.iteration for entry in seen]


@pytest.mark.parametrize("cost", COSTS)
def test_a_warm_start_at_the_optimum_cuts_the_rounds(cost):
    problem, _ = build(TRIANGLE, COSTS[cost])
    value, cold = problem.solve(method=METHOD), problem.solver_stats.num_iters
    assert problem.solve(method=METHOD, warm_start=True) == pytest.approx(value, rel=1e-5)
    assert problem.status == "optimal" and problem.solver_stats.num_iters <= cold / 4
    assert problem.solve(method=METHOD) == value


def test_a_warm_start_follows_a_parameter_and_another_design():
    xs, target = [cp.Variable() for _ in range(3)], cp.Parameter(value=3)
    problem = tied(cp.Minimize((xs[0] - target) ** 2 + xs[1] ** 2 + xs[2] ** 2), xs)
    problem.solve(method=METHOD)
    target.value = -6
    problem.solve(method=METHOD, warm_start=True, design="degree")
    assert xs[1].value == pytest.approx(-2, rel=1e-5)


def test_copies_and_threads_give_the_same_answer():
    problem, _ = build(TRIANGLE, lasso)
    value = problem.solve(method=METHOD)
    copies = [copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))]
    with ThreadPoolExecutor(2) as pool:
        values = list(pool.map(lambda other: other.solve(method=METHOD), copies))
    assert values == pytest.approx([value, value], rel=1e-12)


def mixed(node, x):
    """Each kind of prox has several agents: affine, Newton's, and conic."""
    return [least_squares(node, x), lasso(node, x), (cp.norm(x - node), [])][node % 3]


def test_the_answer_is_the_same_to_the_last_bit_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(bands, "LIGHT", 1)
    run, counts, answers = bands.run, set(), []
    monkeypatch.setattr(bands, "run", lambda work, some: counts.add(len(some)) or run(work, some))
    for threads in (1, 3):
        problem, xs = build(cg.Graph.from_networkx(nx.complete_graph(9)), mixed)
        problem.solve(method=METHOD, threads=threads, tol=1e-3)
        answers.append([problem.status, problem.value, *(x.value.tolist() for x in xs)])
    assert answers[0] == answers[1] and answers[0][0] == "optimal" and 3 in counts


def test_a_ctrl_c_that_stops_several_conic_solves_counts_once(monkeypatch):
    class Interrupted:
        def update(self, c):
            pass

        def solve(self, *start):
            return {"info": {"status_val": -5}}

    monkeypatch.setattr(conic.ConicProx, "_set_up", lambda *_: Interrupted())
    problem, _ = build(TRIANGLE, lambda node, x: (cp.norm(x - node), []))
    problem.solve(method=METHOD)
    assert "interrupted" in problem.solver_stats.extra_stats.message

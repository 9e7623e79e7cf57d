"""Grounded and weighted Laplacians, and matrix inequalities, against dense algebra and Clarabel."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import cvxgraph as cg
from cvxgraph.backends.spectral import solve
from cvxgraph.backends.spectral.engines import sdp
from cvxgraph.routing.spectral.entries import Reader
from cvxgraph.routing.spectral.pencil import Pencil
from tests.backends.spectral.test_relaxation import assert_optimal
from tests.routing.spectral.test_spellings import BASE, COSTS, EYE, GRAPH, MEAN

MASSES = np.array([0.3, 1, 4, 2, 1, 9])
S, D = np.diag(MASSES**-0.5), np.diag(MASSES)
NULL = np.outer(MASSES, MASSES) ** 0.5 / MASSES.sum()

SPELLINGS = {
    "least": lambda L, x: -cp.lambda_min(L + cp.diag(x) - 0.01 * EYE),
    "largest": lambda L, x: cp.lambda_max(S @ L @ S + cp.diag(x)),
    "two least": lambda L, x: -cp.lambda_sum_smallest(L[1:, 1:] + cp.diag(x[1:]) / 9, 2),
    "norm": lambda L, x: cp.norm(EYE - NULL - S @ L @ S, 2),
    "log_det": lambda L, x: -cp.log_det(S @ L @ S + 3 * NULL),
    "tr_inv": lambda L, x: cp.tr_inv(S @ (L + cp.diag(x)) @ S),
}


@pytest.mark.parametrize("is_signed", [False, True])
@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name, is_signed):
    w, x = cp.Variable(8, nonneg=not is_signed), cp.Variable(6, bounds=[0, 0.3])
    cost = SPELLINGS[name](cg.laplacian(GRAPH, w, base=BASE), x)
    problem = cp.Problem(cp.Minimize(cost), [COSTS @ w + cp.sum(x) == 4, w[:2] >= -1])
    optimum = problem.solve(solver=cp.CLARABEL)
    value = problem.solve(method="spectral")
    assert_optimal(problem, optimum, unit=5 if name == "log_det" else None)
    assert value == pytest.approx(cost.value, rel=1e-9)


B = np.array([EYE[u] - EYE[v] for u, v in GRAPH.edges]).T
BY_HAND = {
    "broadcast": (lambda w: cp.multiply(B, w[None]) @ B.T, 1),
    "scaled incidence": (lambda w: (S @ B) @ cp.diag(w) @ (S @ B).T, MASSES),
    "signs": (lambda w: (-S) @ B @ cp.diag(w) @ B.T @ (-S), MASSES),
    "rates of both signs": (lambda w: B @ cp.diag(w + 1 - w[::-1] / 9) @ B.T, 1),
    "two scales": (lambda w: S @ (L := B @ cp.diag(w) @ B.T) @ S + L, None),
    "a factor of zero": (lambda w: cp.Parameter(value=0) * cg.laplacian(GRAPH, w) + EYE, 1),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_a_laplacian_is_known_by_its_entries(name):
    (build, masses), w = BY_HAND[name], cp.Variable(8, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.lambda_min(build(w)[1:, 1:])), [COSTS @ w == 4])
    optimum = problem.solve(solver=cp.CLARABEL)
    problem.solve(method="spectral")
    assert_optimal(problem, optimum)
    if masses is not None:  # the wrong ones would give the same optimum, by slower engines
        ratios = Pencil.of(Reader()(build(w))).masses / masses
        np.testing.assert_allclose(ratios, ratios[0])


def test_a_sparse_map_alone_makes_no_laplacian():
    x, matrices = cp.Variable(2), np.array([[[1, 2], [2, -1]], [[-3, 1], [1, 0]]])
    matrix = cp.reshape(sp.csr_array(matrices.reshape(2, 4).T) @ x, (2, 2), order="F")
    problem = cp.Problem(cp.Minimize(cp.lambda_max(matrix)), [cp.sum(x) == 1])
    assert cg.explain(problem).method is None


INEQUALITIES = {
    "textbook": lambda L, t: (-t, L >> t * (EYE - MEAN)),
    "with a free multiple of 11'": lambda L, t: (-t, t * EYE << L + cp.Variable() * MEAN),
    "largest": lambda L, t: (t, t * EYE >> L),
    "largest, held by the constant vector": lambda L, t: (t, L + 9 * MEAN << t * EYE),
    "masses": lambda L, t: (-t, L >> t * (D - np.outer(MASSES, MASSES) / MASSES.sum())),
    "scaled": lambda L, t: (-t, S @ L @ S >> t * (EYE - NULL)),
    "grounded": lambda L, t: (-t, L[:-2, :-2] >> t * D[:-2, :-2]),
    "a limit": lambda L, t: (cp.trace(D @ L), L >> 0.1 * (EYE - MEAN)),
}


@pytest.mark.parametrize("name", INEQUALITIES)
def test_an_inequality_has_the_optimum_and_a_dual_that_proves_it(name):
    w = cp.Variable(8, nonneg=True)
    cost, inequality = INEQUALITIES[name](cg.laplacian(GRAPH, w, base=BASE), cp.Variable())
    problem = cp.Problem(cp.Minimize(cost), [inequality, COSTS @ w == 4])
    optimum = problem.solve(solver=cp.CLARABEL)
    problem.solve(method="spectral", tol=1e-5)
    assert_optimal(problem, optimum, tol=1e-5)
    dual = inequality.dual_value
    assert np.linalg.eigvalsh(dual)[0] > -1e-9
    priced = cost - cp.trace(dual @ inequality.args[0])
    near = [cp.abs(variable - variable.value) <= 5 for variable in problem.variables()]
    relaxed = cp.Problem(cp.Minimize(priced), [*near, COSTS @ w == 4]).solve(solver=cp.CLARABEL)
    assert relaxed == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("bounds", [(0, None), (None, 0.05), (5, None)])
def test_the_bounds_of_a_level_hold(bounds):
    w, t = cp.Variable(8, nonneg=True), cp.Variable(bounds=list(bounds))
    limits = [cg.laplacian(GRAPH, w) >> t * (EYE - MEAN), COSTS @ w <= 4]
    problem = cp.Problem(cp.Maximize(2 * t + 1), limits)
    optimum = problem.solve(solver=cp.CLARABEL)
    assert problem.solve(method="spectral") == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("atom", [cp.tr_inv, lambda matrix: -cp.log_det(matrix)])
def test_free_gains_that_only_a_cost_holds_back_are_proven(atom):
    x = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(atom(cg.laplacian(GRAPH, COSTS) + cp.diag(x)) + MASSES @ x))
    optimum = problem.solve(solver=cp.CLARABEL)
    problem.solve(method="spectral")
    assert_optimal(problem, optimum, unit=max(abs(optimum), 6))


def test_links_to_a_leader_may_be_all_that_varies():
    w, star = cp.Variable(3, nonneg=True), cg.Graph([(0, 1), (0, 2), (0, 3)])
    for base in (None, GRAPH):
        rate = cp.lambda_min(cg.laplacian(star, w, base=base)[1:, 1:])
        problem = cp.Problem(cp.Maximize(rate), [COSTS[:3] @ w <= 1])
        optimum = problem.solve(solver=cp.CLARABEL)
        problem.solve(method="spectral")
        assert_optimal(problem, optimum)


def large_problem(name):
    """It has more nodes than a dense factor takes."""
    n, rng = 210, np.random.default_rng(0)
    graph = cg.Graph([(i, (i + step) % n) for step in (1, 16) for i in range(n)])
    masses, x = rng.uniform(0.3, 3, n), cp.Variable(n, nonneg=True)
    scale, L = sp.diags_array(masses**-0.5), cg.laplacian(graph, rng.uniform(1, 2, 2 * n))
    cost = {"least": lambda M: -cp.lambda_min(M), "largest": cp.lambda_max, "tr_inv": cp.tr_inv}
    cost = cost[name](scale @ (L + cp.diag(x)) @ scale)
    return cp.Problem(cp.Minimize(cost), [rng.uniform(1, 2, n) @ x == 20])


@pytest.mark.parametrize("name", ["least", "largest", "tr_inv"])
def test_the_engines_for_large_graphs_agree_with_dense_algebra(name, monkeypatch):
    problem = large_problem(name)
    optimum = problem.solve(method="spectral", tol=1e-5)
    assert optimum == pytest.approx(problem.objective.value, rel=1e-6)
    monkeypatch.setattr(sdp, "TUNING", sdp.Tuning(most_nodes=0))
    problem.solve(method="spectral", warm_start=False)
    assert solve.SDP.name not in problem.solver_stats.extra_stats.engines
    assert_optimal(problem, optimum)


def test_the_largest_eigenvalue_is_proven_where_a_few_light_nodes_set_it(monkeypatch):
    n, rng = 300, np.random.default_rng(0)
    ring = cg.Graph([(i, (i + step) % n) for step in (1, 7) for i in range(n)])
    scale = sp.diags_array(np.where(np.arange(n) % 100, 1.0, 4.0))
    w = cp.Variable(2 * n, nonneg=True)
    largest = cp.lambda_max(scale @ cg.laplacian(ring, w) @ scale)
    problem = cp.Problem(cp.Minimize(largest), [rng.uniform(1, 2, 2 * n) @ w == n])
    monkeypatch.setattr(sdp, "TUNING", sdp.Tuning(most_nodes=0))
    problem.solve(method="spectral", tol=0.05, max_iters=15)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(largest.value)


CHOICES = {
    "least": lambda L, x: -cp.lambda_min(L + 2 * cp.diag(x)),
    "tr_inv": lambda L, x: cp.tr_inv(S @ (L + cp.diag(x)) @ S),
    "log_det": lambda L, x: -cp.log_det(L + cp.diag(cp.multiply(MASSES, x))),
}


def brute_force(cost, x, count):
    values = []
    for chosen in itertools.combinations(range(x.size), count):
        x.value = 1.0 * np.isin(np.arange(x.size), chosen)
        values.append(cost.value)
    return min(values)


@pytest.mark.parametrize("name", CHOICES)
def test_the_best_leaders(name):
    x = cp.Variable(6, boolean=True)
    cost = CHOICES[name](cg.laplacian(GRAPH, COSTS), x)
    optimum, problem = brute_force(cost, x, 2), cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 2])
    problem.solve(method="spectral", exact=True, tol=1e-6, warm_start=False)
    assert_optimal(problem, optimum, tol=1e-5)


def test_the_best_leaders_by_an_inequality():
    x, t = cp.Variable(6, boolean=True), cp.Variable(nonneg=True)
    grounded = cg.laplacian(GRAPH, COSTS) + cp.diag(x)
    optimum = -brute_force(-cp.lambda_min(S @ grounded @ S), x, 2)
    problem = cp.Problem(cp.Maximize(t), [grounded >> t * D, cp.sum(x) <= 2])
    problem.solve(method="spectral", exact=True, warm_start=False)
    assert_optimal(problem, optimum)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_best_tree_for_masses_is_not_bounded_as_one_without(unit):
    x = cp.Variable(8, boolean=True)
    cost = -cg.algebraic_connectivity(GRAPH, cp.multiply(COSTS, x), masses=unit * MASSES)
    optimum, problem = brute_force(cost, x, 5), cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 5])
    problem.solve(method="spectral", exact=True, warm_start=False)
    assert_optimal(problem, optimum)


def test_masses_give_the_generalised_eigenvalue_and_its_gradient():
    w = cp.Variable(8, value=COSTS)
    atom = cg.algebraic_connectivity(GRAPH, w, masses=dict(reversed(list(enumerate(MASSES)))))
    values, vectors = scipy.linalg.eigh(cg.laplacian(GRAPH, COSTS).value, D)
    tail, head = np.transpose(GRAPH.edges)
    assert pickle.loads(pickle.dumps(atom)).value == pytest.approx(values[1])
    slopes = (vectors[tail, 1] - vectors[head, 1]) ** 2
    np.testing.assert_allclose(atom.grad[w].toarray().ravel(), slopes, atol=1e-12)


@pytest.mark.parametrize("masses", [0, -MASSES, MASSES[1:], np.inf, cp.Parameter(6, value=MASSES)])
def test_bad_masses_are_refused(masses):
    with pytest.raises((TypeError, ValueError), match="masses"):
        cg.algebraic_connectivity(GRAPH, 1, masses=masses)


def test_the_online_method_refuses_masses():
    x = cp.Variable(8, boolean=True)
    value = cg.algebraic_connectivity(GRAPH, x, base=GRAPH, masses=MASSES)
    with pytest.raises(cg.StructureError, match="masses"):
        cp.Problem(cp.Maximize(value), [cp.sum(x) <= 3]).solve(method="online_primal_dual")


@pytest.mark.parametrize(
    ("cost", "limits", "seen"),
    [
        (lambda L: cp.tr_inv(S @ L @ S), lambda L: [], "tr_inv has the eigenvalue 0 at all"),
        (lambda L: cp.sigma_max(S @ L), lambda L: [], "sigma_max is not symmetric"),
        (lambda L: cp.sigma_max(L[1:]), lambda L: [], r"has shape \(5, 6\)"),
        (cp.trace, lambda L: [L[0, 0] >= 1, L >> 0], "constraint 1 is compared with no multiple"),
        (lambda L: cp.lambda_max(cp.Variable() * (NULL - 0.1)), lambda L: [], "is no Lap"),
    ],
)
def test_a_refusal_says_what_was_seen_and_what_would_work(cost, limits, seen):
    L = cg.laplacian(GRAPH, cp.Variable(8))
    with pytest.raises(cg.StructureError, match=rf"{seen}.*L \+ cp.diag\(x\)"):
        cp.Problem(cp.Minimize(cost(L)), limits(L)).solve(method="spectral")

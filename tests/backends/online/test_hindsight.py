"""The bounds that stand in for the relaxation where its factor is too costly."""

import math

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.online import hindsight
from cvxgraph.backends.online.tuning import Tuning
from cvxgraph.domains import memory
from tests import online_reference as ref
from tests.online_reference import OBJECTIVES, RESISTANCE, TREES

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture
def no_relaxation(monkeypatch):
    monkeypatch.setattr(hindsight, "TUNING", Tuning(costly_factor=0, too_costly_factor=0, block=3))


def problem_of(base, offers, objective, **terms):
    candidates = cg.Graph([o[:2] for o in offers], base.num_nodes, weights=[o[2] for o in offers])
    return cg.formation_problem(base, candidates, objective, **terms)


@pytest.mark.parametrize("terms", [{"budget": 1}, {"budget": 4}, {"price": 0.4}, {"price": 0}])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_brute_force_never_beats_them(objective, terms, no_relaxation):
    for seed in range(4):
        base, offers = ref.weighted_instance(7, 7, seed)
        game = cg.OnlineFormation(base, objective, horizon=7, **terms)
        ref.play(game, offers)
        best = ref.best(base, objective, offers, **terms)
        assert 0 <= ref.sign(objective) * (game.offline_bound() - best) + 1e-12 < math.inf


@pytest.mark.parametrize("terms", [{"budget": 2.5}, {"price": 0.4}])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_they_hold_for_fractions_and_are_close_for_light_offers(objective, terms, no_relaxation):
    base, offers = ref.weighted_instance(7, 8, seed=5)
    for scale in (1.0, 1e-3):
        light = [(u, v, scale * weight) for u, v, weight in offers]
        given = {"price": scale * terms["price"]} if "price" in terms else terms
        problem = problem_of(base, light, objective, **given)
        optimum = problem.solve(solver=cp.CLARABEL)
        problem.solve(method="online_primal_dual")
        report = problem.solver_stats.extra_stats
        assert report.lower_bound - 1e-6 <= optimum <= report.upper_bound + 1e-6
    bound = report.lower_bound if objective == RESISTANCE else report.upper_bound
    assert bound == pytest.approx(
        optimum, abs=0.02 * abs(optimum - ref.value(objective, ref.laplacian(base))) + 1e-6
    )


def test_the_first_gains_are_exact_for_one_edge(no_relaxation):
    base, offers = ref.weighted_instance(9, 10, seed=6)
    game = cg.OnlineFormation(base, TREES, budget=1, horizon=10)
    ref.play(game, offers)
    assert game.offline_bound() == pytest.approx(ref.best(base, TREES, offers, budget=1), rel=1e-8)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_offers_whose_factor_cannot_fit_still_get_a_bound(objective, monkeypatch):
    base, offers = ref.weighted_instance(240, 900, seed=7)
    monkeypatch.setattr(memory, "memory_limit", lambda: 5e5)
    with pytest.raises(MemoryError):
        problem_of(base, offers, objective, budget=1).solve(method="spectral")
    game = cg.OnlineFormation(base, objective, budget=1, horizon=900)
    ref.play(game, offers)
    L, edges = ref.laplacian(base), np.array([ref.vector(240, offer) for offer in offers])
    finest = offers[ref.merits(objective, L, edges, 0.01).argmax()]
    best = ref.best(base, objective, [finest], budget=1)
    assert 0 <= ref.sign(objective) * (game.offline_bound() - best) < math.inf

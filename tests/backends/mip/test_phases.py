"""Which phases of an integer solve run, and what they do once time is up."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.spectral.integer.heuristics import rounding
from cvxgraph.backends.spectral.oracles.oracle import Oracle

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def test_the_report_names_the_phases_that_ran():
    """Half a delay on each of three parallel arcs raises the bound, and no assignment does."""
    x = cp.Variable(3, boolean=True)
    distance = cg.geodesic_distance(cg.Graph([(0, 1)] * 3, directed=True), 1 + np.pi * x, 0, 1)
    problem = cp.Problem(cp.Maximize(distance), [cp.sum(x) <= 2])
    assert problem.solve(method="gdmp_integer") == pytest.approx(1)
    engines = problem.solver_stats.extra_stats.engines
    assert engines[-5:] == ("rounding", "greedy", "diving", "tabu search", "covering search")
    assert problem.solve(method="gdmp_integer", exact=True) == pytest.approx(1)
    assert problem.solver_stats.extra_stats.engines[-3:] == (
        "rounding",
        "greedy",
        "covering search",
    )


def test_rounding_takes_no_gradient_once_time_is_up(monkeypatch):
    improvements = rounding.improvements

    def without_gradients(*args):
        monkeypatch.setattr(Oracle, "sample", lambda *_: pytest.fail("took a gradient"))
        return improvements(*args)

    monkeypatch.setattr(rounding, "improvements", without_gradients)
    edges = list(nx.complete_graph(12).edges)
    x = cp.Variable(len(edges), boolean=True)
    trees = cg.log_spanning_trees(cg.Graph(edges), x)
    problem = cp.Problem(cp.Maximize(trees), [cp.sum(x) <= 30])
    value = problem.solve(method="spectral", time_limit=0)
    assert problem.solver_stats.extra_stats.engines[-1] == "edge exchange"
    chosen = nx.Graph([edge for edge, taken in zip(edges, x.value, strict=True) if taken])
    assert x.value.sum() == 30
    assert value == pytest.approx(
        np.linalg.slogdet(nx.laplacian_matrix(chosen).toarray()[1:, 1:])[1]
    )

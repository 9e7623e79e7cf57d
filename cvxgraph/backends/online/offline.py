"""What the offline back end says of a game's edges: values, and the relaxed optimum."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.online.edges import EdgeList
from cvxgraph.backends.online.tuning import TUNING
from cvxgraph.backends.options import Options
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.spectral import start
from cvxgraph.backends.spectral.model.functions import SpectralFunction
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Oracle
from cvxgraph.backends.spectral.oracles.table import oracles_of
from cvxgraph.backends.spectral.solve import from_centre
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope


class Relaxed(NamedTuple):
    """Bounds on the best objective net of the price, and the budget's multiplier."""

    lower: float
    upper: float
    budget_price: float


def objective(function: SpectralFunction, edges: EdgeList) -> float:
    """Return the objective, signed so that more is better."""
    tail, head = edges.ends.T
    return Oracle(function, edges.num_nodes, tail, head, None).at(edges.weights, gradient=False)[0]


def relax(
    function: SpectralFunction,
    base: EdgeList,
    offers: EdgeList,
    budget: float | None,
    price: float = 0.0,
    parent: Monitor | None = None,
) -> Relaxed:
    """Take any fraction of each offer. The ``parent`` solve's time limit and Ctrl-C apply."""
    if not len(offers) or budget == 0:
        return Relaxed(value := objective(function, base), value, np.nan)
    design = _design(function, base, offers, budget, price)
    oracles = oracles_of(design)
    monitor = Monitor("spectral", Options()) if parent is None else parent.quiet()
    monitor.options = replace(monitor.options, tol=min(function.hindsight_tol, monitor.options.tol))
    affordable = TUNING.relaxation_work / oracles[0].pattern.work
    steps = int(np.clip(affordable, TUNING.least_iterations, TUNING.most_iterations))
    outcome = from_centre(design, oracles, start.centre(design, oracles), monitor, patience=steps)
    price = np.nan if outcome.dual is None else float(outcome.dual.prices.sum())
    return Relaxed(outcome.lower, outcome.upper, price)


def _design(
    function: SpectralFunction, base: EdgeList, offers: EdgeList, budget: float | None, price: float
) -> SpectralInstance:
    count = len(offers)
    tail, head = np.concatenate([offers.ends, base.ends]).T
    entries = offers.weights, (np.arange(count), np.arange(count))
    weights = AffineMap(
        sp.csr_array(entries, shape=(tail.size, count)), np.r_[np.zeros(count), base.weights]
    )
    polytope = Polytope.box(np.zeros(count), np.ones(count))
    if budget is not None and budget < count:
        row, limit = sp.csr_array(np.ones((1, count))), np.array([float(budget)])
        polytope = Polytope(polytope.lower, polytope.upper, row, limit, np.zeros(1, bool))
    rest = Instance(polytope, np.full(count, price) if price else None)
    return SpectralInstance(
        [SpectralTerm(function, base.num_nodes, tail, head, weights, coefficient=1.0)], rest
    )

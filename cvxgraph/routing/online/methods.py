"""``method="online_primal_dual"``: read, play the game, bound hindsight, answer."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.online import hindsight
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.game import Game
from cvxgraph.backends.online.history import History
from cvxgraph.backends.online.rules import SOFT_POLICIES, Rules
from cvxgraph.backends.status import Reason, Status
from cvxgraph.domains.checks import is_integer
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.routing.contract import Answer, Call, Known
from cvxgraph.routing.errors import StructureError, cause
from cvxgraph.routing.online import formation
from cvxgraph.routing.online.formation import Formation
from cvxgraph.routing.online.options import OnlineOptions
from cvxgraph.routing.spectral import methods as spectral
from cvxgraph.routing.spectral.model import SpectralModel


class _Recognised(NamedTuple):
    """``terms`` is None if the constraints contradict each other."""

    model: SpectralModel
    terms: Formation | None


def read(problem: cp.Problem, method: str) -> _Recognised:
    try:
        model = spectral.read(problem, method)
    except StructureError as error:
        advice = 'Use method="cvxgraph", or a formation_problem.'
        raise StructureError(f"{cause(error)} {advice}") from None
    if model.infeasibility() is not None:
        return _Recognised(model, None)
    return _Recognised(model, formation.read(problem, model))


def solve(recognised: _Recognised, call: Call, previous: Any) -> Answer:
    model, terms = recognised
    assert isinstance(call.options, OnlineOptions)
    if terms is None:
        reason = model.infeasibility()
        report = call.start().report(f"infeasible: {reason}", -math.inf, -math.inf)
        return Answer(Reason.INFEASIBLE.status, report)
    arrivals = _arrivals(call.options.order, terms)
    offers = [terms.offers[entry] for entry in arrivals]
    game = Game(terms.base, _rules(model, terms, call.options))
    heaviest = max((edge.weight for edge in offers), default=0.0)
    game.check_weight("a candidate's weight", heaviest)

    monitor = call.start()
    monitor.gap_unit = model.instance.gap_unit
    _play(game, offers, terms, monitor)
    is_cut_short = len(game.history.offers) < len(offers)
    bound = _hindsight(game, offers, terms, monitor)
    lower, upper = _problem_value(terms, game.net_objective), _problem_value(terms, bound)
    monitor.record(len(game.history.offers), lower, upper)
    status, message = _ending(monitor, monitor.gap(lower, upper), is_cut_short)
    ratio = game.competitive_ratio(bound)
    report = monitor.report(message, lower, upper, primal_residual=0.0, competitive_ratio=ratio)

    x = np.zeros(terms.variable.size)
    x[[arrivals[position] for position in game.history.accepted]] = 1
    known = Known(model.uses[0].atom, game.rules.function.sign * game.objective)
    return Answer(status, report, model.columns.values(x), known=[known])


def _arrivals(order: Any, terms: Formation) -> list[int]:
    """Return the entries that are offered. A self-loop, or an edge of no weight, is not."""
    if order is None:
        return list(terms.offers)
    count, entries = terms.variable.size, list(order) if np.iterable(order) else []
    if len(entries) != count or not all(map(is_integer, entries)):
        raise ValueError(f"order must list the {count} candidates by their numbers, once each")
    if (missing := np.setdiff1d(np.arange(count), entries)).size:
        raise ValueError(f"order must list each candidate once, but it omits {missing[0]}")
    return [int(entry) for entry in entries if entry in terms.offers]


def _rules(model: SpectralModel, terms: Formation, options: OnlineOptions) -> Rules:
    objective, horizon = model.uses[0].atom.title, len(terms.offers)
    given = options.policy, options.eta, options.theta
    if terms.budget is None and (terms.price or options.policy in SOFT_POLICIES):
        return Rules.checked(objective, None, horizon, terms.price, *given)
    budget = horizon if terms.budget is None else _rounded_down(min(terms.budget, horizon))
    return Rules.checked(objective, budget, horizon, None, *given)


def _rounded_down(budget: float) -> int:
    return max(math.floor(budget * (1 + ROUNDING)), 0)


def _play(game: Game, offers: list[Edge], terms: Formation, monitor: Monitor) -> None:
    for count, edge in enumerate(offers):
        if count.bit_count() == 1:  # a value costs a factorisation, so take one at 1, 2, 4, ...
            monitor.record(count, _problem_value(terms, game.net_objective), math.inf)
        if monitor.must_stop(count, math.inf):
            return
        game.offer(edge)


def _hindsight(game: Game, offers: list[Edge], terms: Formation, monitor: Monitor) -> float:
    """Bound the user's problem: every candidate, and any fraction if the variable allows it."""
    if monitor.is_hurried:
        return math.inf
    candidates = EdgeList(terms.base.num_nodes)
    for edge in offers:
        candidates.append(edge)
    integer = bool(terms.variable.attributes["boolean"])
    budget = game.rules.budget if integer else terms.budget
    history = History(terms.base, candidates, game.history.accepted)
    bound = hindsight.bound(game.rules, history, budget, integer=integer, monitor=monitor)
    return max(bound, game.net_objective)


def _problem_value(terms: Formation, net_objective: float) -> float:
    return terms.constant + terms.coefficient * net_objective


def _ending(monitor: Monitor, gap: float, is_cut_short: bool) -> tuple[Status, str]:
    is_stopped = is_cut_short or monitor.is_hurried
    reason = Reason.of(gap, monitor.options.tol, is_stopped=is_stopped, is_answer=True)
    stop = "every offer was decided, but the bound was cut short"
    if is_cut_short:
        stop = f"the game {monitor.stop_reason}; later offers were refused"
    messages = {
        Reason.GAP_CLOSED: "optimal: the gap to hindsight is proven to be within tol",
        Reason.HEURISTIC: "every offer was decided; the gap to hindsight exceeds tol",
    }
    return reason.status, messages.get(reason, stop)

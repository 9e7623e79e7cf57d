"""gdmp_admm with the user's own costs and constraints, on rough landscapes."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import harness
import landscapes
import numpy as np
from harness import COMPARISON, Settings, Table, duration, figure, peers
from landscapes import Landscape

import cvxgraph as cg


class Parts(NamedTuple):
    """``delay`` gives the distance under some weights. ``limits`` are the bounds and the budget."""

    w: cp.Variable
    base: np.ndarray
    delay: Callable[[cp.Expression], cp.Expression]
    limits: list[cp.Constraint]

    def charging(self, cost: cp.Expression, rate: float = 1) -> cp.Problem:
        """A sum over the cells grows with the square of the side, and the delay with the side."""
        gain = self.delay(self.w) - rate / len(self.base) * cp.sum(cost)
        return cp.Problem(cp.Maximize(gain), self.limits)

    def within(self, *more: cp.Constraint) -> cp.Problem:
        return cp.Problem(cp.Maximize(self.delay(self.w)), self.limits + list(more))


def concave(p: Parts) -> cp.Problem:
    x = cp.Variable(p.w.shape, bounds=[0, 9])
    delay = p.delay(p.base + cp.sqrt(x))
    return cp.Problem(cp.Maximize(delay), [cp.mean(x) <= 0.25])


def least_cost(p: Parts) -> cp.Problem:
    floor = p.delay(p.w) >= 1.2 * p.base.mean() * len(p.base)
    return cp.Problem(cp.Minimize(cp.mean(p.w - p.base)), [*p.limits[:2], floor])


def smoothness(p: Parts) -> cp.Problem:
    return p.within(*(cp.abs(cp.diff(p.w - p.base, axis=axis)) <= 0.2 for axis in (0, 1)))


def variation(p: Parts) -> cp.Problem:
    return p.within(cp.tv(p.w - p.base) <= 0.04 * p.base.sum())


def dense_rows(p: Parts) -> cp.Problem:
    rows = np.random.default_rng(0).random((120, p.w.size))
    return p.within(rows @ cp.vec(p.w - p.base, order="C") <= 0.09 * p.base.sum())


def prices(p: Parts) -> cp.Problem:
    price = np.exp(0.5 * landscapes.noise(len(p.base), 1))
    return p.within(cp.sum(cp.multiply(price, p.w - p.base)) <= 0.15 * p.base.sum())


def regions(p: Parts) -> cp.Problem:
    ends = np.linspace(0, len(p.base), 11).astype(int)
    strips = [np.s_[:, a:b] for a, b in pairwise(ends)]
    return p.within(*(cp.sum(p.w[strip]) <= 1.25 * p.base[strip].sum() for strip in strips))


Model = Callable[[Parts], cp.Problem]

# Each with the side of its grid.
COMPARED: dict[str, tuple[Model, int]] = {
    "a Huber cost": (lambda p: p.charging(cp.huber(p.w - p.base, 0.5), 0.5), 200),
    "an `exp` constraint": (lambda p: p.within(cp.mean(cp.exp(p.w - p.base)) <= 1.5), 100),
    "the least cost of a given distance": (least_cost, 100),
    "a total variation constraint": (variation, 100),
    "a smoothness constraint": (smoothness, 100),
    "120 dense rows": (dense_rows, 60),
}
OTHERS: dict[str, Model] = {
    "a second budget, with a price for each cell": prices,
    "ten regional budgets": regions,
    "a Kullback-Leibler cost": lambda p: p.charging(cp.kl_div(p.w, p.base)),
    "a power cost": lambda p: p.charging(cp.power(p.w - p.base, 1.5), 0.5),
    "a 3-norm constraint": lambda p: p.within(
        cp.pnorm(p.w - p.base, 3) <= 0.6 * p.w.size ** (1 / 3)
    ),
    "a `sum_largest` constraint": lambda p: p.within(
        cp.sum_largest(p.w - p.base, p.w.size // 20) <= 1.5 * (p.w.size // 20)
    ),
    "weights that are concave in the spending": concave,
}


def problem(case: Landscape, model: Model) -> cp.Problem:
    w = cp.Variable(case.grid.shape)
    delay = partial(cg.geodesic_distance, case.grid, sources=case.source, targets=case.target)
    return model(Parts(w, case.lower, delay, case.limits(w)))


def for_peers(case: Landscape, model: Model) -> cp.Problem:
    """A potential spares the peers the evaluation of the distance atom."""
    w, phi = cp.Variable(case.grid.shape), cp.Variable(case.grid.shape)
    cones = [phi[case.source] == 0]

    def delay(weights: cp.Expression) -> cp.Expression:
        cones.append(cg.gradient_cone(case.grid, phi, weights))
        return phi[case.target]

    plain = model(Parts(w, case.lower, delay, case.limits(w)))
    return cp.Problem(plain.objective, plain.constraints + cones)


def worst_of_three(case: Landscape) -> cp.Problem:
    n, w = case.grid.shape[0], cp.Variable(case.grid.shape)
    sources = case.source, (n // 10, n // 3), (n - n // 10, n // 4)
    delays = [cg.geodesic_distance(case.grid, w, source, case.target) for source in sources]
    return cp.Problem(cp.Maximize(cp.minimum(*delays)), case.limits(w))


def sweep(case: Landscape, warm_start: bool) -> float:
    """Return the mean time of a solve, over ten budgets."""
    budget = cp.Parameter()
    swept, times = case._replace(budget=budget).problem(), []
    for share in np.linspace(1.1, 1.3, 10):
        budget.value = share * case.lower.sum()
        times.append(harness.once(swept, "gdmp_admm", warm_start=warm_start).seconds)
    return float(np.mean(times))


def tables(settings: Settings) -> Iterator[Table]:
    rows, rivals = [], peers("QOCO", "Clarabel", "SCS")
    for name, (model, side) in COMPARED.items():
        case = landscapes.rough(n := settings.size(side), "forward")
        own = harness.ours(partial(problem, case, model), "gdmp_admm")
        title, theirs = f"{name} on {n} x {n} cells", partial(for_peers, case, model)
        rows.append(harness.compare(title, own, theirs, rivals, cap=20))
    yield Table("terms", COMPARISON, rows)

    case = landscapes.rough(n := settings.size(200), "upwind")
    builds = {
        "bounds and one budget": case.problem,
        **{name: partial(problem, case, model) for name, model in OTHERS.items()},
        "the worst of three scenarios": partial(worst_of_three, case),
    }
    times = {name: harness.ours(build, "gdmp_admm").seconds for name, build in builds.items()}
    for start in ("cold", "warm"):
        times[f"one solve in a sweep of ten budgets, {start} start"] = sweep(case, start == "warm")
    plain = times["bounds and one budget"]
    rows = [[name, duration(seconds), figure(seconds / plain)] for name, seconds in times.items()]
    yield Table("models", [f"model, {n} x {n}, upwind", "time", "relative to the first row"], rows)

"""gdmp_admm with the user's own costs and limits, on rough landscapes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import harness
import landscapes
import numpy as np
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


MODELS: dict[str, Callable[[Parts], cp.Problem]] = {
    "plain": lambda p: p.within(),
    "Huber cost": lambda p: p.charging(cp.huber(p.w - p.base, 0.5), 0.5),
    "Kullback-Leibler cost": lambda p: p.charging(cp.kl_div(p.w, p.base)),
    "power cost": lambda p: p.charging(cp.power(p.w - p.base, 1.5), 0.5),
    "exp limit": lambda p: p.within(cp.mean(cp.exp(p.w - p.base)) <= 1.5),
    "3-norm limit": lambda p: p.within(cp.pnorm(p.w - p.base, 3) <= 0.6 * p.w.size ** (1 / 3)),
    "sum_largest limit": lambda p: p.within(
        cp.sum_largest(p.w - p.base, p.w.size // 20) <= 1.5 * (p.w.size // 20)
    ),
    "concave weights": concave,
    "smoothness": lambda p: p.within(
        *(cp.abs(cp.diff(p.w - p.base, axis=axis)) <= 0.2 for axis in (0, 1))
    ),
    "total variation": lambda p: p.within(cp.tv(p.w - p.base) <= 0.04 * p.base.sum()),
    "least cost": least_cost,
}


def problem(case: Landscape, name: str) -> cp.Problem:
    w = cp.Variable(case.grid.shape)
    delay = partial(cg.geodesic_distance, case.grid, sources=case.source, targets=case.target)
    return MODELS[name](Parts(w, case.lower, delay, case.limits(w)))


def for_peers(case: Landscape, name: str) -> cp.Problem:
    """A potential spares the peers the evaluation of the distance atom."""
    w, phi = cp.Variable(case.grid.shape), cp.Variable(case.grid.shape)
    cones = [phi[case.source] == 0]

    def delay(weights: cp.Expression) -> cp.Expression:
        cones.append(cg.gradient_cone(case.grid, phi, weights))
        return phi[case.target]

    model = MODELS[name](Parts(w, case.lower, delay, case.limits(w)))
    return cp.Problem(model.objective, model.constraints + cones)


def large(side: int, scheme: str, name: str) -> None:
    harness.solve(problem(landscapes.rough(60, scheme), name), method="gdmp_admm")
    build, before = partial(problem, landscapes.rough(side, scheme), name), harness.peak_memory()
    seconds, solved = harness.solve(build(), method="gdmp_admm")
    print(
        f"{side} {scheme}, {name}: {solved.status} in {seconds:.1f} s, "
        f"{solved.solver_stats.num_iters} steps, "
        f"{(harness.peak_memory() - before) / side**2:.0f} bytes a cell",
        flush=True,
    )


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--sides", type=int, nargs="*", default=[100, 200])
    parser.add_argument("--schemes", nargs="+", default=["forward", "upwind"])
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--large", type=int, default=1000, help="the side for memory; 0 skips it")
    parser.add_argument("--cutoff", type=float, default=25, help="stop peers at this many times")
    args = parser.parse_args()
    for scheme in args.schemes:
        for side in args.sides:
            case = landscapes.rough(round(side * args.scale), scheme)
            for name in args.models:
                title = f"{side} {scheme}, {name}"
                run = harness.ours(title, partial(problem, case, name), "gdmp_admm")
                if not args.no_peers:
                    harness.against_peers(run, partial(for_peers, case, name), cutoff=args.cutoff)
        for name in ("plain", "Huber cost") if args.large else ():
            harness.in_new_process(large, round(args.large * args.scale), scheme, name)


if __name__ == "__main__":
    main()

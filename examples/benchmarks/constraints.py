"""gdmp_admm with several budgets or distances, on a rough 200 x 200 landscape."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import harness
import landscapes
import numpy as np
from landscapes import Landscape

import cvxgraph as cg

Extra = Callable[[Landscape, cp.Variable], list[cp.Constraint]]


def prices(case: Landscape, w: cp.Variable) -> list[cp.Constraint]:
    price = np.exp(0.5 * landscapes.noise(w.shape[0], 1))
    return [cp.sum(cp.multiply(price, w - case.lower)) <= 0.15 * case.lower.sum()]


def ten_regions(case: Landscape, w: cp.Variable) -> list[cp.Constraint]:
    ends = np.linspace(0, w.shape[1], 11).astype(int)
    strips = [np.s_[:, a:b] for a, b in zip(ends, ends[1:], strict=False)]  # noqa: RUF007
    return [cp.sum(w[strip]) <= 1.25 * case.lower[strip].sum() for strip in strips]


def problem(
    case: Landscape, extra: Extra | None = None, scenarios: int = 1, cones: bool = False
) -> cp.Problem:
    """The peers get ``cones``, which spares them the evaluation of the distance atom."""
    n, w = case.grid.shape[0], cp.Variable(case.grid.shape)
    constraints = case.limits(w) + (extra(case, w) if extra else [])
    delays = []
    for source in [case.source, (n // 10, n // 3), (n - n // 10, n // 4)][:scenarios]:
        if cones:
            phi = cp.Variable(case.grid.shape)
            constraints += [cg.gradient_cone(case.grid, phi, w), phi[source] == 0]
            delays.append(phi[case.target])
        else:
            delays.append(cg.geodesic_distance(case.grid, w, source, case.target))
    return cp.Problem(cp.Maximize(cp.minimum(*delays) if delays[1:] else delays[0]), constraints)


def with_lakes(case: Landscape) -> Landscape:
    mask = landscapes.noise(case.grid.shape[0], 2) > 1.3
    for row, column in (case.source, case.target):
        mask[row - 2 : row + 3, column - 2 : column + 3] = False
    return case._replace(grid=cg.Grid(mask.shape, scheme=case.grid.scheme, mask=mask))


def sweep(case: Landscape, warm_start: bool) -> float:
    budget = cp.Parameter()
    swept, seconds = case._replace(budget=budget).problem(), 0.0
    for share in np.linspace(1.1, 1.3, 10):
        budget.value = share * case.lower.sum()
        seconds += harness.solve(swept, method="gdmp_admm", warm_start=warm_start).seconds
        assert swept.status == cp.OPTIMAL
    return seconds


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument(
        "--cutoff", type=float, default=6, help="stop peers at this many times ours"
    )
    args = parser.parse_args()
    for scheme in ("forward", "upwind"):
        case = landscapes.rough(round(200 * args.scale), scheme)
        plain = harness.ours(f"{scheme}, plain", case.problem, "gdmp_admm", 5)
        for title, build in (
            ("per-cell prices", partial(problem, case, prices)),
            ("ten regional budgets", partial(problem, case, ten_regions)),
            ("a mask", with_lakes(case).problem),
        ):
            run = harness.ours(f"{scheme}, {title}", build, "gdmp_admm", 5)
            print(f"{'':<34} {run.seconds / plain.seconds:.1f} times the plain solve")

        cold, warm = (min(sweep(case, start) for _ in range(3)) for start in (False, True))
        print(
            f"{scheme}, ten budgets: cold {cold:.2f} s, warm {warm:.2f} s, ratio {warm / cold:.2f}"
        )
        build = partial(problem, case, scenarios=3)
        run = harness.ours(f"{scheme}, worst of three scenarios", build, "gdmp_admm")
        if not args.no_peers:
            harness.against_peers(run, partial(build, cones=True), cutoff=args.cutoff)


if __name__ == "__main__":
    main()

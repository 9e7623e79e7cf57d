"""Suboptimality against time: gdmp_subgradient beside gdmp_admm, on the 100 x 100 upwind lens."""

import harness
import landscapes
import matplotlib.pyplot as plt

parser = harness.arguments(__doc__)
parser.add_argument("--output", default="subgradient.png")
args = parser.parse_args()
case = landscapes.lens(round(100 * args.scale), "upwind")
exact = harness.solve(case.problem(), method="gdmp_admm", tol=1e-6).problem
optimum = exact.solver_stats.extra_stats.upper_bound

figure, ax = plt.subplots(layout="constrained")
for method in ("gdmp_admm", "gdmp_subgradient"):
    limits = {"tol": 1e-4, "time_limit": 10 * args.scale, "callback": lambda progress: False}
    run = harness.ours("upwind lens", case.problem, method, 1, **limits)
    history = run.problem.solver_stats.extra_stats.history
    errors = [1 - entry.lower_bound / optimum for entry in history]
    ax.loglog([entry.time for entry in history], errors, marker=".", label=method)
    print(f"{'':<34} ends {errors[-1]:.1e} below the optimum")
ax.set(xlabel="seconds", ylabel="relative suboptimality of the best design")
ax.legend()
figure.savefig(args.output, dpi=110)

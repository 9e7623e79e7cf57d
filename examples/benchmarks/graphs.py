"""gdmp_flow on lattices with random lengths, and 2% more to spend."""

from functools import partial

import cvxpy as cp
import harness
import numpy as np
from harness import in_new_process, peak_memory

import cvxgraph as cg


def lattice(n: int) -> cp.Problem:
    node = np.arange(n * n).reshape(n, n)
    tails, heads = np.r_[node[:-1].flat, node[:, :-1].flat], np.r_[node[1:].flat, node[:, 1:].flat]
    lengths = np.random.default_rng(0).uniform(0.5, 1.5, tails.size)
    graph = cg.Graph(np.column_stack([tails, heads]))
    ends = node[n // 2, n // 8], node[n // 2, 7 * n // 8]
    return cg.gdmp_problem(
        graph, *ends, lower=lengths, upper=3 * lengths, budget=1.02 * lengths.sum()
    )


def at_scale(n: int) -> None:
    harness.ours(f"{2 * n * (n - 1):,} edges", partial(lattice, n), "gdmp_flow", 1)
    print(f"{'':<34} {peak_memory() / 1e9:.2f} GB in all", flush=True)


def main() -> None:
    args = harness.arguments(__doc__).parse_args()
    build = partial(lattice, n := round(100 * args.scale))
    run = harness.ours(f"{n} x {n} lattice", build, "gdmp_flow", 5)
    if not args.no_peers:
        harness.against_peers(run, build, ["CLARABEL", "HIGHS"], {})  # exact, so at their defaults
    in_new_process(at_scale, round(708 * args.scale))


if __name__ == "__main__":
    main()

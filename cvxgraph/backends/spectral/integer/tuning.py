"""The tuned numbers of the spectral integer search. None of them affects a bound's validity."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The root relaxation. More steps, or more of a time limit, tighten the first bound, but
    # rounding needs no more. A small or a tree-shaped problem leaves the bound to branching.
    root_steps: int = 300
    few_root_steps: int = 40
    fewest_root_steps: int = 5  # where annealing finds the trees, which needs no fractional values
    root_time: float = 0.5
    # With at most so many integer columns, a short search comes first, and often settles all.
    small: int = 20
    first_nodes: int = 150
    feasibility_nodes: int = 2000  # of a search that has no incumbent, before it gives up

    # Far more candidates than nodes. The greedy method and its swaps get a share of the time, and
    # the relaxation a share of the rest. A larger working set finds more, but fills the factor.
    stepwise_time: float = 0.65
    pricing_time: float = 0.6
    first_root_tol: float = 0.1
    fewest_held: int = 500
    held_per_edge: float = 3  # that the relaxation buys
    most_between: int = 2000  # columns between the ends of a choice
    most_branched: int = 10**6  # columns, beyond which no tree search is begun

    # A continuous solve for one assignment: its steps, and the user's tolerance over its own.
    completion_steps: int = 3000
    tighter: float = 10
    remembered_bytes: int = 2**24  # for assignments that need not be evaluated again

    # Rounding and exchanges. More samples and rounds find better assignments, at one
    # factorisation each. The greedy method works in batches where single edges would cost too much.
    samples: int = 12
    early_rounds: int = 10
    rounds: int = 200
    late_rounds: int = 80
    greedy_batches: int = 10
    # A sharper smoothing follows the lowest eigenvalue more closely, but sees fewer others.
    sharpness: float = 32.0
    last_sharpness: float = 256.0
    noise: float = 0.3  # in the logarithm of a gain; more explores more, and exploits less
    # Reverse greedy drops this fraction of the excess at a time, spread over the graph by noise.
    thinning: float = 0.1
    thinning_noise: float = 0.5
    # Tries to meet a required value more cheaply, and the fraction that the first would save.
    squeezes: int = 8
    first_saving: float = 0.04

    # Single swaps, whose work is counted in about nanoseconds. The greedy method, and each
    # steepest ascent, may spend the first two, and tabu search the third.
    ascent_work: float = 1e10
    ascent_work_per_column: float = 4000
    tabu_work: float = 1.5e8
    ritz_vectors: int = 10  # of a large graph; more bound a swap more tightly, at a solve each
    tenure: tuple[int, int] = (2, 7)  # longer leaves a local optimum sooner, but bars good moves
    tabu_patience: int = 5  # steps without a gain, before a restart
    agreement: int = 6  # restarts that must find the same value to end the search early

    # Diving. More batches round more carefully, at one rough relaxation each.
    dive_batches: int = 6
    dive_solves: int = 12
    dive_steps: int = 100
    dive_tol: float = 1e-2  # the fractional values need only be in the right order
    # Local search: its moves, fewer where each needs a continuous solve, and how many are swaps.
    moves: int = 300
    costly_moves: int = 50
    swaps: float = 0.6

    # Spanning trees. More hubs and moves find better trees, and each finalist costs a greedy run.
    hubs: int = 100
    finalists: int = 3
    moves_per_pair: int = 300
    moves_per_round: int = 1_000_000
    moves_per_run: int = 250_000  # between two looks at the clock
    loose_budget: float = 2  # times the edges that connect: a larger budget needs no tree

    # Branch and cut. More rounds and more cuts save nodes, but make each node dearer.
    cut_rounds: int = 8
    fractional_cut_rounds: int = 2
    fewest_cuts: int = 30
    most_cuts: int = 400
    most_cut_entries: float = 2e6
    inward: float = 0.02  # towards the centre, where a cut is steadier but shallower


TUNING = Tuning()

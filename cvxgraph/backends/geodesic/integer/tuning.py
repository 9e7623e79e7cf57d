"""The tuned numbers of the geodesic integer search. None of them affects a bound's validity.

Effort is counted in work that depends on the problem alone, so the clock never changes an answer.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Up to this many arcs, the simplex method is quicker than ADMM even from a cold start.
    simplex_arcs: int = 3000
    # ADMM steps at a node, in a dive, and for the continuous columns of one assignment. The bound
    # holds wherever ADMM stops, so more steps only tighten it.
    node_steps: int = 1000
    dive_steps: int = 100
    completion_steps: int = 5000
    remembered: int = 5  # assignments whose solves are kept; each holds its potentials
    # The gaps that suffice for a relaxation that will be rounded, and for one that will be split.
    dive_gap: float = 3e-3
    node_gap: float = 5e-4

    # A dive in more batches rounds more carefully, at one relaxation each.
    dive_batches: int = 10
    # Each reweighted dive's exponent and batches. A larger exponent gathers a wall sooner, but
    # strays further from the relaxation. The weights move on before ADMM could settle.
    reweighted_dives: tuple[tuple[float, int], ...] = (0.6, 10), (0.5, 20)
    reweighted_steps: int = 25
    smoothing: float = 0.05  # added to a fractional value, so that the slope at 0 is finite
    few_steps: int = 25  # with no more to take, there is no barrier to gather
    large_arcs: int = 60_000  # beyond which a second reweighted dive takes too long

    # Greedy and swaps run if a plain greedy, which tries every candidate, would sweep at most so
    # many arcs, and they end after so many. A solve for one assignment counts as so many sweeps.
    plain_arcs: float = 4e9
    unbounded_arcs: float = 1e8  # the same, where nothing bounds the candidates
    greedy_arcs: float = 5e8
    sweeps_per_solve: int = 100
    greedy_routes: int = 100  # more bound the candidates better, but make each move dearer

    # Tabu search sweeps so many arcs in all, and a move's fixed cost counts as so many more.
    tabu_arcs: int = 90_000_000
    arcs_per_move: int = 10_000
    moves_per_report: int = 20
    tenure: int = 3  # longer leaves a local optimum sooner, but bars good moves
    restart_after: int = 12  # moves without a gain
    # As fractions of a distance: the routes that compete with the shortest, and the longest delay
    # that a route does not simply go around.
    near: float = 0.02
    detour: float = 0.05

    # Nodes without ``exact``, a second or two: on the covering rows, the simplex method and ADMM.
    covering_nodes: int = 320
    linear_nodes: int = 200
    admm_nodes: int = 8
    first_nodes: int = 32  # of the covering search before any dive, if there are few steps
    # The covering search. A larger pool finds fewer routes again, but makes each node dearer.
    route_entries: int = 200_000
    # Its work, in entries read: one expansion of some milliseconds, a sweep, and each arc of that.
    expansion_work: int = 1_000_000
    sweep_work: int = 50_000
    arc_work: int = 20
    # Probes and neighbourhoods improve the bound and the incumbent early, but delay the proof.
    probe_every: int = 8
    neighbourhood_patience: int = 100  # expansions without a gain, after which they get rarer
    neighbourhood_turns: int = 3
    fewest_freed: int = 3


TUNING = Tuning()

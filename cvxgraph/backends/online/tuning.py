"""The tuned numbers of online formation.

A stored game goes on with the decisions that it would have made. So a number that a released
policy's decisions depend on, as the sizes of the sample and of the spectrum do, must stay.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The pseudo-inverse. Up to this many nodes it is dense: 8 MB, and an update under 1 ms.
    dense_nodes: int = 1000
    # Rank-one updates between two factorisations. More save factorisations, but gather rounding
    # errors, and each one makes every later sparse solve dearer.
    dense_updates: int = 256
    sparse_updates: int = 24
    # The sum of the updates' resistances that forces a factorisation, and the rounding error, in
    # units of the last place, at which a score is computed afresh. Both trade digits for time.
    most_cancellation: float = 1e4
    most_score_error: float = 1e5

    # The sample of refused offers is large enough for this many to lie above the accepted quantile,
    # within the two limits. A larger one gives a steadier quantile, and a dearer offer.
    sample_above: int = 32
    least_sample: int = 2048
    most_sample: int = 32768

    # Eigenpairs in the connectivity's score. More see further ahead, for a dearer acceptance. The
    # count may fall to the second number, so as not to split a repeated eigenvalue.
    eigenpairs: int = 8
    least_eigenpairs: int = 5

    # The test of order remembers the offers that bring this many edges, and at least so many
    # offers. A longer memory is steadier, and slower to notice a change.
    memory_edges: float = 8
    least_memory: float = 64
    # A stream counts as ordered once the mean product of successive ranks passes this size and
    # this many standard deviations. Lower ones notice an order sooner, and raise false alarms.
    correlation: float = 0.1
    significance: float = 3
    # In standard deviations of the mean rank: the corridor allows no lead once that is so far too
    # high, keeps half the even pace once it is so far too low, and lower still allows no lag.
    # Smaller numbers help on a sorted stream, and cost gain on a random one.
    rising_drift: float = 1.75
    falling_drift: float = 1
    no_lag_drift: float = 2.5
    # Under a rate, the lag in edges at which any offer is accepted. More leaves more choice.
    rate_lag: float = 2
    # In an ordered stream an edge comes at most this many periods early or late. To move it, the
    # log resistance must differ from the usual one by the dead band. Freer moves gain on an
    # irregular path, and lose on regular laps, where evenly spaced edges line up end to end.
    schedule_width: float = 1
    dead_band: float = 0.4
    smoothing: float = 0.5  # the newest edge's weight in the usual log resistance
    # Where the mean rank is this far below 0, an edge is due at the start of its period. The lead
    # also grows with that drift. It gains if offers keep worsening, and starves the end if not.
    full_drift: float = 0.25
    front_loading: float = 2

    # The work of factoring all offers above which the offline bound also tries a cheap bound, and
    # above which it skips the relaxation, which is tighter. A dense core this large is too costly.
    costly_factor: float = 1e8
    too_costly_factor: float = 2e9
    largest_core: int = 4000
    # The relaxation's bound holds at every iteration, so it gets as many as this work pays for.
    relaxation_work: float = 6e9
    least_iterations: int = 3
    most_iterations: int = 500
    # Right-hand sides in one solve. More are faster, and take more memory.
    block: int = 32


TUNING = Tuning()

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

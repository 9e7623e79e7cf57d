"""The tuned numbers of the consensus engines. None of them can make a certificate false."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AdmmTuning:
    # Rounds between two residual checks. Fewer stop sooner, but each check is a global sum.
    check_every: int = 4

    # rho may change by any factor up to the first of these rounds, to find the scale of the data.
    # From the second, a lagging entry may get its own. After the third it is fixed, as the proof
    # of convergence requires. Later rounds adapt for longer, and disturb the iterates more often.
    last_jump: int = 4
    first_outlier: int = 32
    last_change: int = 4096
    # Values of rho per doubling. More follow the estimate closely, but refactor more often.
    levels: int = 4
    # Entries whose curvatures differ by less than these factors share one rho: at the start, and
    # later. Smaller factors correct more scaling, but also follow noise in the estimates.
    alike: float = 16
    outlier: float = 30
    rho_range: float = 1e8  # the most by which an entry's first rho may differ from the mean

    # Restarts begin at this round, and need the average to be this much better than the iterate.
    # Smaller numbers help piecewise linear costs sooner, but interrupt steady convergence.
    first_restart: int = 64
    restart_gain: float = 4
    longest_window: float = 0.5  # a fraction of all rounds; longer ones average obsolete iterates

    # Floors for the scale of an optimum at zero, and of an entry whose subgradients all vanish.
    # Lower floors ask for more absolute accuracy there, which takes more rounds.
    least_size: float = 1e-2
    least_fraction: float = 1e-3
    # The primal residual's scale is at most this many proximal steps, and one entry's dual
    # residual may be this many times tol. Larger numbers stop sooner, with less accuracy.
    longest_step: float = 10
    entry_slack: float = 10
    # A price's error is only estimated, so the estimate must be this far below tol. A larger
    # margin misses tol less often, and adds rounds.
    price_margin: float = 4
    # The factor on the penalty in the fixed point test. A smaller one makes the test stricter.
    relaxation: float = 1e-4
    noise_margin: float = 1e3  # subgradients within this factor of the solvers' error are noise
    # The factor on the penalty at which curvature is probed. A larger one loses more digits.
    probe_penalty: float = 100

    # Warm starts. The factor on the penalty that holds x while its subgradients are read: a larger
    # one reads them nearer to x, but magnifies the local solvers' errors.
    holding_penalty: float = 1e6
    near_residual: float = 0.5  # dual; values with a larger one are no better a start than zero
    new_unit: float = 10  # data whose scale has moved by this factor get no warm start


@dataclass(frozen=True)
class ProxTuning:
    # Beyond this many entries, a dense matrix costs more than the sparse solve that it replaces.
    dense_entries: int = 200
    # The least singular value that the affine solver accepts. The rest go to the slower Newton.
    independence: float = 1e-6
    # About how often a solver reads an agent's data in one prox. Larger numbers use more threads.
    newton_passes: int = 8
    conic_passes: int = 100
    # SCS gets about the time of an interior point solve. After a miss it is skipped for up to so
    # many rounds: a longer pause wastes less on hard problems, but delays the faster solver.
    scs_iterations: int = 300
    longest_pause: int = 32
    # The factor by which a solution may outgrow its unit before a rescaling, which refactors.
    unit_slack: float = 30


@dataclass(frozen=True)
class CertificateTuning:
    # The first search for a certificate is at this round. It takes so many conjugate gradient steps
    # for each round so far, or the last number if no round can follow. More prove sooner, and cost
    # a feasible problem more.
    first_round: int = 16
    steps_per_round: int = 2
    last_steps: int = 2000
    # A ray is sought if the dual residual keeps this fraction while the rounds double.
    stalled: float = 0.5
    # Attempts to repair a certificate, and the steps of each for a bound. More fail less often.
    passes: int = 4
    bound_steps: int = 100
    # As a last resort, multipliers below these fractions of the largest are tried at zero, as for
    # a limit that does not bind. Larger ones rescue more lower bounds, but weaken them.
    last_roundings: tuple[float, ...] = (1e-9, 1e-7, 1e-5)
    # A gap up to this many times tol earns more rounds. A wider one has another cause, such as an
    # optimum of zero, and would only waste them.
    curable_gap: float = 100
    # Sweeps of equilibration, and the line search's limits. Finer ones make fewer, dearer steps.
    sweeps: int = 12
    line_steps: int = 40
    line_slack: float = 1e-2


@dataclass(frozen=True)
class DesignTuning:
    # The most nodes for the semidefinite program, whose time grows as their sixth power; for a
    # dense eigensolver; and for double precision in the largest eigenvalues.
    sdp_nodes: int = 20
    dense_nodes: int = 1000
    double_nodes: int = 200
    # Lanczos restarts before the Laplacian is factored, which suits poorly connected graphs.
    restarts: int = 25
    # The p-norms that stand for an extreme eigenvalue. Larger ones are closer, but less smooth.
    powers: tuple[int, ...] = (6, 24, 96, 400)
    # Eigenpairs at each end of a large spectrum, and their residual. Both trade quality for time.
    pairs: int = 16
    pair_tol: float = 1e-2
    log_range: float = 12.0  # of a weight, either way; a wider one risks a singular Laplacian


ADMM, PROX, CERTIFICATES, DESIGN = AdmmTuning(), ProxTuning(), CertificateTuning(), DesignTuning()

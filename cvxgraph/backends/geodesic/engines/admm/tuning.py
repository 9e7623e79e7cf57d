"""The tuned numbers of the geodesic ADMM. They change its speed, and never what it proves."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The forecast of its work.
    usual_steps: float = 200.0
    grid_speedup: float = 5.0  # of a step by vector kernels; more delays the interior point method

    # Certificates.
    flow_accuracy: float = 0.1  # of the gap that a flow may leak; less takes more Poisson cycles
    reroute_after: int = 120  # steps before a second flow is tried, which costs a sweep a check

    # The penalty rho = ratio * |flow| / weight. More favours the potential over the flow.
    ratio: float = 1.5
    paired_ratio: float = 0.45  # a further factor where two arcs share each difference
    flow_floor: float = 0.2  # of the typical flow; more opens new routes sooner, but blurs old ones
    weight_floor: float = 0.02  # of the typical weight; less makes free groups stiffer
    diffuse_flow: float = 1.8  # typical flows added after a change of data; more forgets more
    contrast: float = 1e5  # the range of rho about the typical one; more slows the Poisson solver
    largest_fall: float = 30.0  # of a typical size in one refit; more adapts sooner, but swings
    slack_share: float = 0.01  # of the forces on x, as a slack distance's flow; more holds x back
    refit_spacing: float = 3.0  # of the reduced ADMM; more saves refits, but rho lags

    # Under terms that tie neighbours, the weights cannot follow the flow, which must move instead.
    tied_stretch: float = 0.5  # of 1 / rho; less suits tight limits, and more suits loose ones
    tied_steps: float = 1.6  # a further factor on the steps before the first check

    # On a grid with diagonals.
    diagonal_steps: float = 2.0  # a further factor on the steps before the first check
    triangle_ratio: float = 1.8  # a further factor on rho
    idle_triangle: float = 0.3  # of the flow floor, for each triangle
    beside_flow: float = 0.03  # of its cell's flow, likewise; more turns a flow sooner, but drags
    trusted_share: float = 0.75  # of a weight, to which a step may lower it; less lets it swing
    newton_steps: int = 2  # for a weight of the graph form ADMM, from that of the step before

    # The primal weight.
    primal_damping: float = 0.4  # the exponent of an update; more adapts sooner, but swings
    primal_rest: float = 3e-3  # of the mean squared change; below it, a change counts as noise
    primal_move: float = 10.0  # the largest factor of one update
    primal_range: tuple[float, float] = (1e-2, 1e3)  # wider slows the Poisson solver

    # The coarse start.
    fewest_cells: int = 60_000  # on a smaller grid, it costs as much as it saves
    coarse_tol: float = 1e-3  # a coarse grid gets the steps that this gap usually takes
    coarse_settling: int = 6  # last steps without a refit, since new penalties pay only later
    free_ratio: float = 0.5  # a further factor on rho where a weight lies between its bounds
    capped_ratio: float = 2.0  # and where it has risen to its upper bound; more holds the flow back
    least_used: float = 0.1  # of the cells; a flow that keeps to fewer needs the fine grid

    # Separable terms.
    proximal_weight: float = 0.01  # of the last x; more steadies x, but slows it
    first_error: float = 0.1  # of the first projection; more saves root searches, but adds steps

    # Arrival times.
    full_pins: float = 4.0  # per root of the nodes; more pins than this share their least penalty

    # Least cost. The potential follows the budget over several steps, so Newton's method is damped.
    budget_damping: float = 0.25  # more reaches the distance sooner, but swings
    least_damping: float = 0.02  # the least that swings can reduce it to
    budget_move: float = 0.3  # the largest change of the logarithm of the spending in one step
    first_share: float = 0.1  # the first budget, of the cost of a typical rise in every weight
    margin: float = (
        500.0  # of a step's accuracy, so half of tol; more is feasible sooner, but dearer
    )
    trusted_steps: int = 12  # for which the cost of a guess is kept; more helps only a good guess
    settling_steps: int = 3  # before which the potential says nothing of the distance

    # The machine.
    band: int = 2**15  # cells in one task; more has less overhead, but leaves the cache
    thread_arcs: int = 10_000  # a smaller block's step is mostly Python, which runs on one thread
    single_range: float = 1e9  # of the data, so that its squares and ratios fit single precision
    single_accuracy: float = 5e-9  # of a step, for a gap of 1e-5, which single precision reaches
    single_refits: int = 8  # in single precision; a longer solve may need more digits
    single_graph_refits: int = 11  # likewise for the graph form, whose refits come more often
    response_accuracy: float = 1e-2  # of the rank-one correction, which only preconditions


TUNING = Tuning()

"""What a consensus solve and a design need in memory, checked before they start."""

from cvxgraph.backends.consensus.settings import ConsensusOptions
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.memory import require_memory

_PER_AGENT = 50e3  # cvxpy's compiled form of the smallest problem
_PER_ENTRY = 400  # an agent's iterate, and that entry's share of its problem and factor


def check_solve(graph: Graph, held: int, width: int, options: ConsensusOptions) -> None:
    """``held`` agents are on this rank. The estimate is for the leanest local problems."""
    needed = held * (_PER_AGENT + _PER_ENTRY * width)
    require_memory(needed, f"Solving for {held} agents of {width} entries", "Use more ranks.")
    if options.keep_iterates:
        needed = 24.0 * options.limit * graph.num_nodes * width
        require_memory(needed, f"Keeping {options.limit} iterates", "Lower max_iters or rounds.")


def check_edge_duals(graph: Graph, width: int) -> None:
    task = f"The dual of consensus, {graph.num_edges} edges by {width} entries,"
    needed = 24.0 * graph.num_edges * width
    require_memory(needed, task, "Use solve_agents, which does not form it.")


def check_sdp(graph: Graph) -> None:
    """An interior point holds dense blocks whose side is the size of a triangle of L."""
    task = f"A semidefinite design on {graph.num_nodes} nodes"
    require_memory(30.0 * graph.num_nodes**4, task, 'Use method="first_order".')

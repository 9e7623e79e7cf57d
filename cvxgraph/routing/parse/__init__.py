"""From cvxpy's expression trees to an immutable ``ParsedProblem``."""

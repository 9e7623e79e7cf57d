"""Primal heuristics: they find good assignments, and prove nothing."""

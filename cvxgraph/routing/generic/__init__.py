"""Handing a problem to cvxpy's solvers, and checking what they return."""

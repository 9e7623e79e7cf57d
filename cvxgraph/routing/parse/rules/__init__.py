"""The rules that match cvxpy's atoms to convex terms."""

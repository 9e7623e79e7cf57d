"""Private: the cvxpy atoms, each beside its conic form."""

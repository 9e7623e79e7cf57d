"""Every use of cvxpy's internals."""

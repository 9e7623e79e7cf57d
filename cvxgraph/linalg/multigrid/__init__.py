"""Poisson solves by preconditioned conjugate gradients and multigrid."""

"""Projections onto polytopes, cones and spectrahedra."""

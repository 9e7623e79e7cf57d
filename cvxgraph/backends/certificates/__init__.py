"""Bounds, feasible points and rays, and the status that they allow. Every family shares them."""

"""Shortest paths, fast marching and flows on a stencil."""

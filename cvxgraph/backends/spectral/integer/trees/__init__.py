"""The choice of a spanning tree."""

"""The algorithms for a continuous geodesic problem."""

"""Both bounds of a geodesic problem."""

"""Private: solvers for geodesic distance maximisation."""

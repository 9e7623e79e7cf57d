"""The algorithms for a continuous spectral problem."""

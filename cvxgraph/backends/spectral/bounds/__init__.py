"""Both bounds of a spectral problem."""

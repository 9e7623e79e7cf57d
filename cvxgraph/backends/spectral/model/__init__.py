"""A spectral problem as arrays, and its objectives."""

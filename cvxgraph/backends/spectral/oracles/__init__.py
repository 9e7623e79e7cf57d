"""Values, gradients and cuts of the spectral objectives."""

"""Back ends for the three spectral objectives."""

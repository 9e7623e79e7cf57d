"""What the geodesic and the spectral back end have in common: all but their atoms."""

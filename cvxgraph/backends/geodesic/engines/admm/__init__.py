"""ADMM between slopes and potentials, in its three forms."""

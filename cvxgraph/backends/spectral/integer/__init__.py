"""Spectral problems with integer variables."""

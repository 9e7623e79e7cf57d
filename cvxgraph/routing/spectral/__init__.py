"""Recognising spectral design problems."""

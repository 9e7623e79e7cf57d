"""Masked cells in the user's own costs and constraints."""

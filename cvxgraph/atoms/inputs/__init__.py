"""Checking and cleaning the arguments of the atoms."""

"""Consensus ADMM between agents, and the design of its weights."""

"""Consensus problems: who owns each term, and how the agents are run."""

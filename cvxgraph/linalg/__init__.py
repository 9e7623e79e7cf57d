"""Private: linear solves and projections."""

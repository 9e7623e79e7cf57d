"""Formation problems, played as an online game."""

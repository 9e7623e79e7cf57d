"""Private: grids and graphs, their validation and their difference operators."""

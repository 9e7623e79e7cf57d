"""The cost of flow through one cell."""

"""A geodesic problem as arrays, and its restatements."""

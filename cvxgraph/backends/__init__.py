"""Private: the solvers. Arrays in, arrays out."""

"""Terms that are sums over single variables, which ADMM handles without a copy."""

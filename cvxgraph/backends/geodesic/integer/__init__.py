"""``gdmp_integer``: geodesic designs in which some columns of x must be integers."""

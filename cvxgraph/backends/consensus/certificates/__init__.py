"""Checked bounds on the optimum, and certificates of infeasibility and unboundedness."""

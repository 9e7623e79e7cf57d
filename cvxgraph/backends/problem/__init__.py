"""What every family's instance and outcome have in common."""

"""ADMM for many distances that share one design, on threads and on MPI ranks."""

"""What the numerical code runs on: compiled kernels, threads and HiGHS."""

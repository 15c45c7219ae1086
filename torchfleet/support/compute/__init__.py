"""Using the processor well: compiled kernels, vector lanes, threads and repeatable sums."""

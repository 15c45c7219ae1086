"""The step solvers as kernels for the CPU, which take a day at a time and only its usable moves."""

"""Approximate dynamic programming, after Ni et al., and its benchmarks."""

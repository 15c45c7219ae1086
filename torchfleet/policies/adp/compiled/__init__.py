"""Kernels for the CPU, each the twin of a function of `adp` that works in tensors."""

"""Batched quadratic programs as a differentiable layer."""

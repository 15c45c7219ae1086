"""Allocation against the worst distribution with given moments."""

"""Balancing through a convex layer, trained on the cost of its decisions."""

"""Comparing policies, and the studies that do so from end to end."""

"""Policies that dispatch, rebalance, charge and discharge a fleet."""

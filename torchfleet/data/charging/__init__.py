"""Stations, their use, and the price of power."""

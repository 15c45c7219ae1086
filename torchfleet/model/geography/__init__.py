"""A city: its zones, trips, roads and stations."""

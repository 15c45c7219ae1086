"""Coordinates, shapes and zone files."""

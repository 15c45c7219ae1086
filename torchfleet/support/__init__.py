"""Errors, settings, stored files and progress: what every other package needs."""

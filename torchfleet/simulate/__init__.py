"""Simulators: the referees that count money and energy."""

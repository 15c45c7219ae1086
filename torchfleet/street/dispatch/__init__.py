"""Orders for single vehicles, from what an operator knows. Replays and live fleets share it."""

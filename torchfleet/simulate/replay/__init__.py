"""Trip-level replay: single vehicles and single requests, in continuous time."""

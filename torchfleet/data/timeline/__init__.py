"""A city's clock, its days, and series on its grid of steps."""

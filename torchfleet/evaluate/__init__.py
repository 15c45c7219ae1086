"""Playing policies on the same days, and the results."""

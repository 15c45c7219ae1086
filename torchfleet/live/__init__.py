"""From the tables of a real fleet to its orders."""

"""Fleet sizing and allocation."""

"""Cities that need no files."""

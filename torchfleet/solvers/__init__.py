"""Optimisers over the network of moves."""

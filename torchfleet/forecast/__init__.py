"""Probabilistic forecasts of demand and free plugs, and their scores."""

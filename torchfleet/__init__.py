"""Forecast, dispatch, charge and compare electric fleets with PyTorch."""

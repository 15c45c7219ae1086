"""Back-tests and scores of forecasts."""

"""Model predictive control over scenario trees, after Jacobsen et al."""

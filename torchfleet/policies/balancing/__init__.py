"""Fair balancing under uncertainty (He et al.), and its differentiable form."""

"""What is computed from a fit: predictions, marginal means and effects, and diagnostics."""

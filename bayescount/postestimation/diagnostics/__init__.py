"""Residuals, influence, checks by simulation and leave-one-out cross-validation."""

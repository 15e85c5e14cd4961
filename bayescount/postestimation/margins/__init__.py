"""Marginal means, marginal effects, random effects and relative risks."""

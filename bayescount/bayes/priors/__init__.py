"""Priors: scalar ones, the defaults, their product, and their conflict with the data."""

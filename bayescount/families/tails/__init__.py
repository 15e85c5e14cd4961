"""Tail probabilities and quantiles, for any family of one count."""

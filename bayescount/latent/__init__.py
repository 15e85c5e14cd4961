"""Latent terms: the Gaussian random effects that add to a model's linear predictors."""

"""Latent terms: the Gaussian random effects that add to a model's linear predictors.

A `term.LatentTerm` gives each of its levels q effects, b = Λw. It has two halves:

- `covariance` gives the factor Λ(ψ), which says how the q effects of one level vary together;
- a `structure.Structure` says how w varies from level to level, through sparse precisions Q(ψ).

Each kind of term is one file that defines a structure: `iid`, `bym2`. Laplace's approximation, the
sampler, the PyMC model, simulation and saving see only the record.
"""

"""The published procedures of maximum likelihood, and their tests.

Estimation: `newton_raphson`, `em` and `scipy_methods`, which `methods` runs and checks.
Uncertainty: `covariance`, `intervals`, `profile` and `bootstrap`.
Tests: `wald`, `likelihood_ratio` with `nesting`, and `random_effect`. Model choice: `criteria`.
"""

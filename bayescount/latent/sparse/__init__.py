"""Sparse Cholesky factors, under constraints that some sets of unknowns sum to 0.

SciPy has none, and the libraries that do give neither a chosen order of pivots nor derivatives.
"""

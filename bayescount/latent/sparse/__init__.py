"""Sparse Cholesky factors of GMRF precisions, under constraints that some sets sum to 0.

SciPy has no sparse Cholesky factorisation, and the libraries that have one give neither a chosen
order of pivots nor derivatives.
"""

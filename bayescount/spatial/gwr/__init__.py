"""Geographically weighted fits: the same rows, weighted anew around each place."""

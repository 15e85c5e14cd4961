"""From formulas and a table to a likelihood, and between working and reported parameters."""

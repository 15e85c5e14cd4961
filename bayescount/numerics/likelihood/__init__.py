"""A family on the rows of a design: linear predictors, log-probabilities and their sums."""

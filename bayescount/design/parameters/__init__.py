"""A model's parameters: their blocks, their labels, and their place in the working vector θ."""

"""NUTS on the compiled density of the PyMC model."""

"""From the bytes of each format to a grid of cells, or to a typed table."""

"""Design matrices: the columns of a formula's terms, its offsets, and its groupings' levels."""

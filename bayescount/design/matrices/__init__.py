"""Design matrices: the columns of a formula's terms, its offsets, and the levels of its groupings."""

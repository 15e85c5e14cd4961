"""Two counts of any families, joined by a dependence of either sign."""

"""Formulas as text and as syntax trees. Nothing here sees a table."""

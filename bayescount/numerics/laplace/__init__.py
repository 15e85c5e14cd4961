"""The likelihood with group effects integrated out.

Each level of a grouping has effects b = Λu, with u standard normal, that add to the rows' linear
predictors. The families know nothing of this: they are only evaluated at shifted predictors.
"""

"""Plots. Each draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

from bayescount.plots.autocorrelation import acf
from bayescount.plots.bandwidths import bandwidth
from bayescount.plots.checks import qq, rootogram
from bayescount.plots.draws import loo_pit, predictive
from bayescount.plots.estimated import convergence, estimates, parameter
from bayescount.plots.groups import group_effects
from bayescount.plots.maps import map
from bayescount.plots.pairs import joint_counts
from bayescount.plots.predictors import effect, residuals
from bayescount.plots.raw_data import exploration
from bayescount.plots.time_series import series

__all__ = [
    "acf",
    "bandwidth",
    "convergence",
    "effect",
    "estimates",
    "exploration",
    "group_effects",
    "joint_counts",
    "loo_pit",
    "map",
    "parameter",
    "predictive",
    "qq",
    "residuals",
    "rootogram",
    "series",
]

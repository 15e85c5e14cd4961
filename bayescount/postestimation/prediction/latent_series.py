"""The fitted rows as they would be without their latent series."""

from bayescount.fits.fit import Fit
from bayescount.postestimation.prediction.linear import Linear
from bayescount.postestimation.prediction.predictive import Predictive


def without_latent_series(fit: Fit) -> Predictive | None:
    """The rows with every ``ar1`` effect at 0, and other random effects as they were fitted.

    It is None for a model with no ``ar1`` term.
    """
    design = fit.design
    others = [j for j, group in enumerate(design.groups) if group.series is None]
    if len(others) == len(design.groups):
        return None
    linear = Linear.of(design.rows(None), design.parameters, "zero", fitted=others)
    return Predictive(fit, linear, design.table.index, "zero")

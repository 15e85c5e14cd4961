"""The fitted means, divided into their endemic part and the part of each epidemic term."""

from functools import partial

import numpy as np
import pandas as pd

from bayescount.design.parameters.blocks import Block
from bayescount.fits.fit import Fit
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.support.compilation import Array


def _epidemic_parts(
    fitted: Predictive, response: int, block: Block, columns: Array, point: Array
) -> Array:
    """What each term of a block, whose working `columns` are (p, n), adds to a response's mean."""
    family, arguments = fitted.family, fitted.linear.arguments(point).T
    rate = family.combined(*arguments)[response]
    if family.response_link == "identity":
        rate = np.exp(rate)
    elif family.rates != "total":  # the rate that a pair shares is endemic too
        rate = rate + arguments[family.position_of("lambda0")]
    shares = point[block.span, None] * columns / np.maximum(rate, 1e-300)
    return np.asarray(shares * family.moments.mean(*arguments)[response])


def mean_components(fit: Fit) -> dict[str, pd.DataFrame]:
    """For each response, the parts of its fitted mean in the fitted rows.

    The columns are "endemic", and the text of z for each term ``epidemic(z)``. They add up to the
    fitted mean. Where that is not μ, as under zero inflation or truncation, each has the share of
    the mean that it has of μ.
    """
    design, fitted = fit.design, Predictive.of(fit)
    tables = {
        name: pd.DataFrame({"endemic": mean}, fitted.index)
        for name, mean in zip(design.responses, fitted.mean(), strict=True)
    }
    for response, block in zip(design.family.epidemic, design.parameters.epidemic, strict=True):
        assert block.terms is not None
        columns = fitted.linear.predictors.matrix(block.linear_predictor)
        parts = fit.uncertainty.average(partial(_epidemic_parts, fitted, response, block, columns))
        table = tables[design.responses[response]]
        table["endemic"] = np.maximum(table["endemic"] - parts.sum(axis=0), 0)
        for name, part in zip(block.terms.names, parts, strict=True):
            table[f"epidemic({name})" if name in table else name] = part
    return tables

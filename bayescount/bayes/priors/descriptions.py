"""Each prior in words."""

import numpy as np

from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.scalar import Prior
from bayescount.design.parameters.blocks import Block


def descriptions(priors: Priors) -> list[str]:
    """A description of each label's prior."""
    parameters = priors.design.parameters
    texts = [
        _describe(priors, block, j)
        for block in parameters.blocks
        for j in range(block.span.start, block.span.stop)
    ]
    for group, span in parameters.groups:
        where = ", with the columns centred" * (group.variable("sd") in priors.free_names)
        own, first = priors.priors[span], group.parameterisation.of_structure.start
        texts += [*(f"{prior}{where}" for prior in own[:first]), *map(str, own[first:])]
    return [
        text + f" within [{priors.lower[j]:.4g}, {priors.upper[j]:.4g}]" * priors.is_truncated(j)
        for j, text in enumerate(texts)
    ]


def _describe(priors: Priors, block: Block, position: int) -> str:
    prior, is_alone = priors.priors[position], np.count_nonzero(priors.matrix[position]) == 1
    if not block.terms:
        return str(prior) if is_alone else f"{prior} above the cut before"
    first = block.span.start + block.terms.has_intercept
    if position < first:
        return str(prior) if is_alone else f"{prior} at the predictors' means"
    if priors.horseshoe and position in priors.horseshoe.positions:
        return f"regularised horseshoe, with the slab {prior}"
    slopes = np.arange(first, block.span.stop)
    defaults = slopes[~priors.is_custom[slopes]]
    is_tied = np.count_nonzero(priors.matrix[slopes, position]) > 1 or not is_alone
    if priors.is_custom[position] or not is_tied:
        return str(prior)
    centres, scales = np.transpose([priors.priors[j].arguments for j in defaults])
    row = priors.inverse[position, defaults]
    marginal = Prior("Normal", (row @ centres + 0.0, float(np.linalg.norm(row * scales))))
    if len(defaults) < len(slopes):
        return f"{marginal} if the slopes with priors of yours are 0"
    return f"{marginal}, jointly with the other slopes"

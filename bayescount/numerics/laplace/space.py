"""The parameter space of a model with latent terms."""

from collections.abc import Sequence

import numpy as np

from bayescount.latent.term import LatentTerm
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.objectives.regression import RegressionSpace
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans


class LatentSpace(RegressionSpace):
    """θ holds the rows' parameters, and then the coordinates of each term's parameterisation."""

    def __init__(self, likelihood: Likelihood, terms: Sequence[LatentTerm]) -> None:
        self._parameterisations = own = [term.parameterisation for term in terms]
        super().__init__(likelihood, *((each.lower, each.upper) for each in own))
        #: Where each term's coordinates stand in θ.
        self.spans = spans([each.size for each in own], len(likelihood.lower))
        self.of_latent_terms = np.arange(len(self)) >= len(likelihood.lower)

    def folded(self, theta: Array) -> Array:
        folded = theta.copy()
        for own, span in zip(self._parameterisations, self.spans, strict=True):
            folded[span] = own.matching(own, theta[span])
        return folded

    def unidentified(self, theta: Array) -> Array:
        unidentified = np.zeros(len(theta), bool)
        for own, span in zip(self._parameterisations, self.spans, strict=True):
            unidentified[span] = own.unidentified(theta[span])
        return unidentified

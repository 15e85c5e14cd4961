"""The result of `Model.fit_map`."""

import pandas as pd

from bayescount.io.saving.stored import Stored
from bayescount.results.point import PointResult
from bayescount.support.display import Summary


class MAPResult(PointResult):
    """The mode of the posterior density of the reported parameters.

    Its intervals for predictions and effects use the normal approximation at the mode. The ``llf``
    column of `history` includes the log prior.
    """

    def _stored(self) -> Stored:
        return Stored("map", self._design, self._prior_choice, self._fit)

    def summary(self) -> Summary:
        """The estimates beside their priors."""
        table = pd.DataFrame({"MAP": self.params, "prior": self.model.describe_priors()})
        facts = {**self._facts(), "log-likelihood": self.llf}
        return Summary(self._title("posterior mode (MAP)"), [facts, table, *self.notes])

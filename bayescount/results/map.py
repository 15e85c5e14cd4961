"""The result of `Model.fit_map`."""

import pandas as pd

from bayescount.io.saving.stored import Stored
from bayescount.results.point import PointResult
from bayescount.support.display import Summary


class MAPResult(PointResult):
    """The maximum a posteriori (MAP) estimate, as `Model.fit_map` returns it.

    It is the mode of the posterior density of the reported parameters.

    Its intervals for predictions and effects use the normal approximation at the mode. The ``llf``
    column of `history` includes the log prior.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    converged : bool
        Whether the search reached a maximum.
    method, message : str
        The method of the search, and how it ended.
    llf : float
        The log-likelihood at the estimate, without the log prior.
    integration : "laplace", int or None
        How random effects were integrated out: a number is that of the quadrature nodes.
    boundary : list of str
        The labels whose estimates lie on the boundary of their range.
    unbounded : list of str
        The labels that have no finite estimate, as under separation.
    notes : list of str
        What the reader must know about this fit. The summary prints them.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> model = bc.Model("satellites ~ width", crabs, "nb")
    >>> mode = model.fit_map()
    >>> mode.converged, mode.boundary
    (True, [])
    """

    def _stored(self) -> Stored:
        return Stored("map", self._design, self._prior_choice, self._fit)

    def summary(self) -> Summary:
        """Summarise the MAP estimates beside their priors.

        Returns
        -------
        Summary
            A report that prints as text, and shows as tables in a notebook.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> model.fit_map().summary().title
        'Negative binomial regression, posterior mode (MAP)'
        """
        table = pd.DataFrame({"MAP": self.params, "prior": self.model.describe_priors()})
        facts = {**self._facts(), "log-likelihood": self.llf}
        return Summary(self._title("posterior mode (MAP)"), [facts, table, *self.notes])

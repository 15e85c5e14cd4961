"""What the MLE and the MAP share: a maximum, found by a search."""

from functools import cached_property
from typing import Any

import pandas as pd

from bayescount.bayes.priors.choice import PriorChoice
from bayescount.design.design import Design
from bayescount.fits.epidemic import epidemic_facts, epidemic_notes
from bayescount.fits.fit import Estimate
from bayescount.fits.integration import description
from bayescount.fits.outcome import HISTORY_COLUMNS
from bayescount.results.base import Result, fit_of
from bayescount.support.display import Summary


class PointResult(Result):
    """A point estimate.

    Attributes
    ----------
    converged : bool
    message : str
        How the search ended.
    llf : float
        The log-likelihood at the estimate.
    integration : "laplace", int or None
        How random effects were integrated out: a number is that of the quadrature nodes.
    boundary : list of str
        The labels whose estimates lie on the boundary of their range.
    unbounded : list of str
        The labels that have no finite estimate, as under separation.
    """

    _fit: Estimate

    def __init__(self, model: Any, fit: Estimate, prior_choice: PriorChoice) -> None:
        super().__init__(model, fit, prior_choice)
        outcome, findings = fit.outcome, fit.outcome.findings
        self.method = outcome.method
        self.llf = outcome.llf
        rule = outcome.nodes if outcome.nodes > 1 else "laplace"
        self.integration = rule if fit.design.groups else None
        self.converged = not outcome.failure
        self.message = outcome.message
        self.boundary = list(findings.boundary)
        self.unbounded = list(findings.unbounded)
        failed = [self.message] if outcome.failure else []
        self.notes = [*failed, *findings.alarms, *findings.notes, *fit.design.notes]
        self.notes += epidemic_notes(fit.design)

    def _of_model(self, model: Any, design: Design) -> Result:
        return type(self)(model, self._fit.on(design), self._prior_choice)

    @cached_property
    def history(self) -> pd.DataFrame:
        """The path of the search, with a row for each iterate.

        Row 0 is the start. The columns are the parameters, ``llf`` and two norms.
        """
        columns = [*self._design.parameters.labels, *HISTORY_COLUMNS]
        table = pd.DataFrame(self._fit.outcome.iterates, columns=columns, copy=True)
        return table.rename_axis("iteration")

    @cached_property
    def maxima(self) -> pd.DataFrame:
        """Every distinct maximum that the search found, highest first.

        The columns are ``llf``, ``finite`` and the parameters. Where ``finite`` is false the
        likelihood rises toward infinity, and the row is only where the search ended. A MAP fit's
        rows are in order of posterior density, and ``llf`` leaves out the prior. A fit that did not
        converge is not among its own maxima.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> bc.Model("satellites ~ width", crabs, "nb").fit_mle().maxima["finite"].tolist()
        [True]
        """
        columns = ["llf", "finite", *self._design.parameters.labels]
        table = pd.DataFrame(self._fit.outcome.maxima, columns=columns, copy=True)
        return table.astype({"finite": bool})

    def _facts(self) -> dict[str, Any]:
        ended = "converged" if self.converged else "NOT CONVERGED"
        how = f"{self.method}, {ended} after {self._fit.outcome.steps} iterations"
        facts = self._design.facts() | {"method": how}
        if self._design.groups:
            facts["integration"] = description(self._fit.outcome.nodes)
        return facts | epidemic_facts(self._design, self._fit.params)

    def summary(self) -> Summary:
        """The fit as a readable table."""
        raise NotImplementedError

    def _display(self) -> Summary:
        return self.summary()


def estimate_of(result: PointResult) -> Estimate:
    """The record behind an MLE or a MAP."""
    fit = fit_of(result)
    assert isinstance(fit, Estimate)
    return fit

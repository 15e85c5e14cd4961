"""What the MLE and the MAP share: a maximum, found by a search."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.display import Summary
from bayescount.errors import ConvergenceWarning, EstimateWarning, warn
from bayescount.likelihood import Likelihood
from bayescount.mle.curvature import examine
from bayescount.mle.findings import Findings, describe
from bayescount.mle.path import HISTORY_COLUMNS, Maximum, Path, history
from bayescount.results.base import Result
from bayescount.results.uncertainty import Uncertainty

if TYPE_CHECKING:
    from bayescount.model import Model


class Outcome(NamedTuple):
    """All that a search found, and all that is saved of it."""

    method: str
    params: Array
    llf: float
    #: Why the search did not converge, or "".
    failure: str
    #: The inverse observed information, and the flat directions, in working coordinates.
    covariance: Array
    flat: Array
    findings: Findings
    iterates: Array
    #: A row per maximum: llf, finite as 0 or 1, and the parameters. None means this point alone.
    maxima: Array | None = None


def _maxima(design: Design, likelihood: Likelihood, maxima: list[Maximum]) -> Array:
    """The rows of `Outcome.maxima`, highest first."""
    rows = []
    for maximum in sorted(maxima, key=lambda maximum: -maximum.llf):
        log_prior = likelihood.prior(maximum.theta).llf if likelihood.prior else 0
        rows.append([maximum.llf - log_prior, maximum.finite, *design.transform @ maximum.theta])
    return np.array(rows, float).reshape(-1, 2 + len(design.labels))


def conclude(
    design: Design, likelihood: Likelihood, method: str, path: Path, alarms: list[str]
) -> Outcome:
    """Examine the end of a search."""
    theta, failure = path.theta, path.failure
    curvature = examine(likelihood, theta, path.value, converged=not failure)
    if not failure and not curvature.is_maximum:
        failure = "it stopped at a saddle point or a minimum, not a maximum"
    findings = describe(design, theta, curvature)
    findings = findings._replace(alarms=[*alarms, *findings.alarms])
    llf = path.value.llf - (likelihood.prior(theta).llf if likelihood.prior else 0)
    params, iterates = design.transform @ theta, history(path, design)
    own = [] if failure else [Maximum(theta, path.value.llf, curvature.unbounded(design.transform))]
    maxima = _maxima(design, likelihood, [*own, *path.others])
    return Outcome(
        method,
        params,
        llf,
        failure,
        curvature.covariance,
        curvature.flat,
        findings,
        iterates,
        maxima,
    )


def announce(outcome: Outcome) -> Outcome:
    """Warn of what is wrong with an outcome."""
    if outcome.failure:
        warn(_not_converged(outcome), ConvergenceWarning)
    for alarm in outcome.findings.alarms:
        warn(alarm, EstimateWarning)
    return outcome


def _not_converged(outcome: Outcome) -> str:
    return (
        f"Method {outcome.method!r} did not converge: {outcome.failure}. The values are those of "
        f"iterate {len(outcome.iterates) - 1}, and are not estimates."
    )


class Mode(Result):
    """A point estimate.

    Attributes
    ----------
    converged : bool
    message : str
        How the search ended.
    llf : float
        The log-likelihood at the estimate.
    boundary : list of str
        The labels whose estimates lie on a limit.
    unbounded : list of str
        The labels that have no finite estimate.
    """

    def __init__(self, model: "Model", outcome: Outcome) -> None:
        super().__init__(model, outcome.params)
        self._outcome, findings = outcome, outcome.findings
        self.method, self.llf, self.converged = (
            outcome.method,
            float(outcome.llf),
            not outcome.failure,
        )
        self.boundary, self.unbounded = list(findings.boundary), list(findings.unbounded)
        steps = len(outcome.iterates) - 1
        self.message = (
            _not_converged(outcome) if outcome.failure else f"Converged in {steps} iterations."
        )
        failed = [self.message] if outcome.failure else []
        self.notes = [*failed, *findings.alarms, *findings.notes, *self._design.notes]
        self._theta = self._design.inverse @ outcome.params
        self._uncertainty = Uncertainty(
            self._theta, outcome.covariance, outcome.covariance, flat=outcome.flat
        )

    @cached_property
    def history(self) -> pd.DataFrame:
        """One row per iterate, row 0 the start: the parameters, ``llf`` and two norms."""
        columns = [*self._design.labels, *HISTORY_COLUMNS]
        return pd.DataFrame(self._outcome.iterates, columns=columns, copy=True).rename_axis(
            "iteration"
        )

    @cached_property
    def maxima(self) -> pd.DataFrame:
        """Every distinct maximum that the search found, highest first.

        The columns are ``llf``, ``finite`` and the parameters. Where ``finite`` is false the
        likelihood rises toward infinity, and the row is only where the climb stopped. A MAP fit's
        rows are in order of posterior density, and ``llf`` leaves out the prior. A fit that did not
        converge is not among its own maxima.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> bc.Model("satellites ~ width", crabs, "nb").fit_mle().maxima["finite"].tolist()
        [True]
        """
        rows: Array | list | None = self._outcome.maxima
        if rows is None:
            rows = [[self.llf, not self.unbounded, *self._outcome.params]] if self.converged else []
        columns = ["llf", "finite", *self._design.labels]
        return pd.DataFrame(rows, columns=columns, dtype=float, copy=True).astype({"finite": bool})

    def _facts(self) -> dict[str, Any]:
        steps = len(self._outcome.iterates) - 1
        ended = "converged" if self.converged else "NOT CONVERGED"
        return {**self.model._facts(), "method": f"{self.method}, {ended} after {steps} iterations"}

    def summary(self) -> Summary:
        """The fit as a readable table."""
        raise NotImplementedError

    def _display(self) -> Summary:
        return self.summary()

"""What a search found, in the reported parameters."""

from typing import NamedTuple

import numpy as np

from bayescount.design.design import Design
from bayescount.errors import ConvergenceWarning, EstimateWarning, warn
from bayescount.fits.epidemic import growth_alarms
from bayescount.fits.findings import Findings, describe
from bayescount.fits.misfit import misfits
from bayescount.fits.serial import serial_alarms
from bayescount.numerics.curvature import examine
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.path import Maximum, Path
from bayescount.support.compilation import Array

HISTORY_COLUMNS = ("llf", "step_norm", "gradient_norm")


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
    #: A row per iterate: the parameters, then `HISTORY_COLUMNS`.
    iterates: Array
    #: A row per maximum: llf, finite as 0 or 1, and the parameters.
    maxima: Array
    #: The number of quadrature nodes along each random effect. One is Laplace's approximation.
    nodes: int = 1

    @property
    def steps(self) -> int:
        """The number of iterations."""
        return len(self.iterates) - 1

    @property
    def message(self) -> str:
        """How the search ended."""
        if not self.failure:
            return f"Converged in {self.steps} iterations."
        return (
            f"Method {self.method!r} did not converge: {self.failure}. The values are those of "
            f"iterate {self.steps}, and are not estimates."
        )

    def announce(
        self, design: Design, trusts_variance: bool = True, trusts_independence: bool = True
    ) -> None:
        """Add any notes on lack of fit to the findings, and warn of a failure and of each alarm."""
        if self.failure:
            warn(self.message, ConvergenceWarning)
        else:
            theta = design.parameters.working(self.params)
            notes, alarms = misfits(design, theta, trusts_variance)
            alarms += serial_alarms(design, theta) if trusts_independence else []
            alarms += growth_alarms(design, self.params)
            self.findings.notes.extend(notes)
            self.findings.alarms.extend(alarms)
        for alarm in self.findings.alarms:
            warn(alarm, EstimateWarning)


@np.errstate(all="ignore")
def _history(design: Design, path: Path) -> Array:
    thetas, llf, gradients = (np.array(column) for column in zip(*path.iterates, strict=True))
    params = design.parameters.reported(thetas)
    steps = np.linalg.norm(np.diff(params, axis=0, prepend=params[:1]), axis=1)
    gradient_norms = np.linalg.norm(gradients @ design.parameters.inverse, axis=1)
    return np.column_stack([params, llf, steps, gradient_norms])


def _without_prior(objective: RegressionObjective, theta: Array, value: float) -> float:
    return value - (objective.prior(theta).llf if objective.prior else 0)


def _maxima(design: Design, objective: RegressionObjective, maxima: list[Maximum]) -> Array:
    """The rows of `Outcome.maxima`, highest first."""
    rows = [
        [_without_prior(objective, m.theta, m.llf), m.finite, *design.parameters.reported(m.theta)]
        for m in sorted(maxima, key=lambda maximum: -maximum.llf)
    ]
    return np.array(rows, float).reshape(-1, 2 + len(design.parameters))


def conclude(
    design: Design, objective: RegressionObjective, method: str, path: Path, alarms: list[str]
) -> Outcome:
    """Examine the end of a search."""
    theta, failure = path.theta, path.failure
    curvature = examine(objective, theta, path.value, converged=not failure)
    if not failure and not curvature.is_maximum:
        failure = "it stopped at a saddle point or a minimum, not a maximum"
    findings = describe(design, theta, curvature)
    diverging = curvature.unbounded(design.parameters.jacobian(theta))
    own = [] if failure else [Maximum(theta, path.value.llf, diverging)]
    return Outcome(
        method=method,
        params=design.parameters.reported(theta),
        llf=float(_without_prior(objective, theta, path.value.llf)),
        failure=failure,
        covariance=curvature.covariance,
        flat=curvature.flat,
        findings=findings._replace(alarms=[*alarms, *findings.alarms]),
        iterates=_history(design, path),
        maxima=_maxima(design, objective, [*own, *path.others]),
    )

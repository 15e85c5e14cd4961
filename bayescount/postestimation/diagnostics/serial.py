"""The statistic of the serial check: the autocorrelation of residuals at one step."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth

from bayescount.design.design import Design
from bayescount.design.timeline import successive_rows
from bayescount.fits.fit import Fit
from bayescount.fits.serial import autocorrelation
from bayescount.support.compilation import Array

#: With fewer pairs of successive rows than this, there is no check.
_FEWEST_PAIRS = 5
#: Nor is there with more coefficients than this, whose projection would cost more than the rest.
_MOST_COEFFICIENTS = 500


class Serial(NamedTuple):
    """Computes the statistic for the observed table and for simulated ones alike.

    Fitting a trend or a season makes the observed residuals less correlated than the errors are.
    So the residuals of every table are first projected off the design's columns, as a refit would.
    """

    #: The positions, among the checked rows, of the earlier and the later of each pair.
    pairs: tuple[Array, Array]
    #: For each response: an orthonormal basis (n, p) of what its coefficients can fit.
    bases: list[Array]

    @classmethod
    def of(cls, fit: Fit, rows: Array, moments: Array) -> "Serial | None":
        """For some of the fitted rows, with their means and variances (2, R, n), if it applies."""
        design, predictors = fit.design, fit.design.likelihood.predictors
        places = np.full(len(predictors), -1)
        places[rows] = np.arange(len(rows))
        pairs = places[np.array(successive_rows(design.timeline, len(places)))]
        earlier, later = pairs[:, (pairs >= 0).all(axis=0)]
        is_too_wide = len(predictors.linear_predictor_of) > _MOST_COEFFICIENTS
        if len(earlier) < _FEWEST_PAIRS or design.likelihood.is_weighted or is_too_wide:
            return None
        means, variances = moments
        sensitivities = means if design.response_type.has_rates else variances
        scales = np.nan_to_num(sensitivities / np.sqrt(variances), posinf=0)
        checked = predictors.take(rows)
        bases = [orth((checked.matrix(j) * own).T, 1e-8) for j, own in enumerate(scales)]
        return cls((earlier, later), bases)

    def __call__(self, residuals: Array) -> Array:
        """The statistics (S, R) of Pearson residuals (S, R, n)."""
        by_response = zip(residuals.swapaxes(0, 1), self.bases, strict=True)
        refitted = np.stack([own - own @ basis @ basis.T for own, basis in by_response], axis=1)
        return autocorrelation(refitted, self.pairs)


def serial_remarks(design: Design, checks: pd.DataFrame) -> list[str]:
    """What the row ``serial`` of a table of checks means, if the table has one."""
    if "serial" not in checks.index.get_level_values("check"):
        return []
    if (timeline := design.timeline) is not None:
        within = ", within series" * bool(timeline.series.any())
        return [
            f"The serial check is of the residuals' correlation from one step of "
            f"{timeline.axis.name} to the next{within}."
        ]
    return [
        "The serial check is of each residual's correlation with the next in the table's order, "
        "since the model names no column of times. It matters if the rows are in order of time. A "
        "table that is sorted by the response or by groups can fail it through its sorting alone."
    ]

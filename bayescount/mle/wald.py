"""The Wald test of Rβ = q: W = (Rβ - q)'(R Cov R')⁻¹(Rβ - q)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.errors import InputError, listing
from bayescount.fits.fit import Estimate
from bayescount.mle.references import BoundaryParameter, Restriction, chi_square_test
from bayescount.support.compilation import Array
from bayescount.support.display import HypothesisTest


def _equilibrated(matrix: Array) -> Array:
    """A matrix of the same rank, in which no column is small only because of its units."""
    largest = np.abs(matrix).max(axis=0)
    return np.asarray(matrix / np.where(largest > 0, largest, 1))


def _in_label_order(design: Design, hypothesis: Any) -> Any:
    """Put a hypothesis whose columns are labels in parameter order, with 0 for those left out."""
    table = hypothesis.to_frame().T if isinstance(hypothesis, pd.Series) else hypothesis
    labels = design.parameters.labels
    if not isinstance(table, pd.DataFrame) or not table.columns.isin(labels).any():
        return hypothesis
    if len(set(map(design.parameters.position, table.columns))) < table.shape[1]:
        raise InputError("The hypothesis names a parameter twice.")
    return table.reindex(columns=labels, fill_value=0)


def _in_row_order(hypothesis: Any, value: Any) -> Any:
    """Put values that are indexed by the restrictions' names in the order of the restrictions."""
    if not isinstance(value, pd.Series) or not value.index.is_unique:
        return value
    names = hypothesis.index if isinstance(hypothesis, pd.DataFrame) else hypothesis
    is_named = isinstance(names, list | tuple | pd.Index) and len(names) > 0
    is_named = is_named and (isinstance(names, pd.Index) or all(isinstance(n, str) for n in names))
    return value.loc[list(names)] if is_named and set(names) <= set(value.index) else value


def _restrictions(design: Design, hypothesis: Any, value: Any) -> tuple[Array, Array]:
    """R and q of R @ params = q."""
    if isinstance(hypothesis, Mapping):
        hypothesis, value = list(hypothesis), list(hypothesis.values())
    hypothesis, value = _in_label_order(design, hypothesis), _in_row_order(hypothesis, value)
    items = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(items, list | tuple) and all(isinstance(item, str) for item in items):
        positions = [design.parameters.position(label) for label in items]
        items = np.eye(len(design.parameters))[positions]
    try:
        matrix = np.atleast_2d(np.array(items, float))
        target = np.broadcast_to(np.array(value, float), len(matrix))
    except (TypeError, ValueError):
        matrix = target = np.empty((0, 0))
    if (
        not matrix.size
        or matrix.shape[1:] != (len(design.parameters),)
        or not np.isfinite(matrix.sum() + target.sum())
    ):
        raise InputError(
            f"A hypothesis is one or more labels, or a matrix with {len(design.parameters)} "
            "columns, with one value or one per row."
        )
    if np.linalg.matrix_rank(_equilibrated(matrix)) < len(matrix):
        raise InputError("The restrictions repeat one another.")
    return matrix, target


def wald_statistic(fit: Estimate, matrix: Array, target: Array) -> float:
    """The Wald statistic W for `matrix` @ params = `target`.

    Raises InputError where the covariance cannot give one.
    """
    involved = fit.design.parameters.named(matrix.any(axis=0))
    if blocked := [label for label in involved if label in fit.irregular]:
        raise InputError(
            f"There is no Wald test for {listing(blocked)}: the estimate is on a limit, or is not "
            "finite. Use lr_test()."
        )
    rows, gap = matrix @ fit.jacobian, matrix @ fit.params - target
    if fit.uncertainty.lacks_error(rows).any():
        raise InputError(
            f"There is no {fit.cov_type} Wald test of {listing(involved)}: the estimate rests on "
            "one row or cluster, or on rows that are fitted exactly. Use the default cov_type."
        )
    if fit.clusters is not None and len(rows) >= fit.clusters:
        raise InputError(
            f"There are too few clusters: {fit.clusters} can test at most {fit.clusters - 1} "
            f"restrictions at once, and this test needs {len(rows)}."
        )
    # W is the same for any basis of the restrictions. An orthonormal one is well conditioned
    # whatever the units and origins of the predictors.
    basis, triangle = np.linalg.qr(rows.T)
    rows, gap = basis.T, np.linalg.solve(triangle.T, gap)
    covariance = rows @ fit.uncertainty.covariance @ rows.T
    scale = np.sqrt(np.abs(covariance.diagonal()))
    if not (scale > 0).all() or np.linalg.cond(covariance / scale / scale[:, None]) > 1e13:
        raise InputError(
            "The covariance is singular: the fit did not converge, or has too few clusters."
        )
    return float(gap @ np.linalg.solve(covariance, gap))


def wald_test(fit: Estimate, hypothesis: Any, value: Any, mixture: bool) -> HypothesisTest:
    """Test linear restrictions, given by labels or as a matrix."""
    design = fit.design
    matrix, target = _restrictions(design, hypothesis, value)
    alone = (matrix != 0).sum(axis=1) == 1
    at_zero = matrix[alone & (target == 0)].any(axis=0) & (design.parameters.lower == 0)
    on_boundary = [BoundaryParameter.at(design, int(j)) for j in np.flatnonzero(at_zero) if mixture]
    statistic = wald_statistic(fit, matrix, target)
    name = f"Wald test of {listing(design.parameters.named(matrix.any(axis=0)))}"
    null = Restriction(len(matrix), on_boundary, fit.irregular)
    return chi_square_test(name, statistic, null, fit.uncertainty.df)

"""The plot of observed and expected frequencies of pairs of counts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bayescount.errors import InputError, unknown
from bayescount.fits.uncertainty import PROBABILITY_DRAWS
from bayescount.plots.canvas import bin_labels, bins_between, panels, text
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.results.base import Result, fit_of, with_all_rows
from bayescount.support.compilation import Array


def _binned(pairs: Array, weights: Array, bin_starts: list[Array]) -> Array:
    return np.histogramdd(pairs, [np.r_[f, np.inf] for f in bin_starts], weights=weights)[0]


def _exact_cells(fitted: Predictive, bin_starts: list[Array]) -> Array:
    """The exact expected frequencies of binned pairs, for a model with two responses.

    The last bins are open, and get what the other bins leave of the marginal frequencies.
    """
    weights, (down, across) = fitted.design.weights.frequencies, bin_starts
    joint = (weights @ fitted.joint([range(down[-1]), range(across[-1])])).reshape(down[-1], -1)
    margins = [
        np.add.reduceat(fitted.frequencies(j, f[-1] - 1), f[:-1]) for j, f in enumerate(bin_starts)
    ]
    closed = np.add.reduceat(np.add.reduceat(joint, down[:-1]), across[:-1], axis=1)
    cells = np.pad(closed, (0, 1))
    cells[:-1, -1] = margins[0] - closed.sum(axis=1)
    cells[-1, :-1] = margins[1] - closed.sum(axis=0)
    cells[-1, -1] = weights.sum() - cells.sum()
    return np.asarray(cells.clip(0))


def _expected_cells(fitted: Predictive, pair: list[int], bin_starts: list[Array]) -> Array:
    """Expected frequencies of binned pairs: exact where that is affordable, or else simulated."""
    weights = fitted.design.weights.frequencies
    points = fitted.uncertainty.points(PROBABILITY_DRAWS)
    work = len(weights) * bin_starts[0][-1] * bin_starts[1][-1] * len(points)
    if (
        work <= 5e6
        and not fitted.linear.marginalised_predictors
        and pair == list(range(fitted.family.responses))
    ):
        return _exact_cells(fitted, bin_starts)
    tables = max(5, 10**6 // len(weights))
    pairs = fitted.draw(np.random.default_rng(0), tables)[:, pair]
    return _binned(pairs, np.tile(weights, tables) / tables, bin_starts)


def _response_positions(names: list[str], chosen: Sequence[str] | None) -> list[int]:
    chosen = names[:2] if chosen is None else chosen
    if len(set(chosen)) != 2 or isinstance(chosen, str):
        raise InputError("joint_counts needs two responses. For one, use rootogram.")
    for name in chosen:
        if name not in names:
            raise unknown("response", name, names)
    return [names.index(name) for name in chosen]


@with_all_rows
def joint_counts(
    result: Result, *, ax: Axes | None = None, responses: Sequence[str] | None = None
) -> Axes:
    """Plot the observed and expected frequencies of pairs of counts.

    Each cell is shaded by the gap between the square roots of the two frequencies.

    Parameters
    ----------
    result : MLEResult, MAPResult or PosteriorResult
        A fit of two or more responses.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    responses : list of str, optional
        The two responses to show. By default they are the first two.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescount as bc
    >>> cases = bc.datasets.load("hiv_aids")
    >>> fit = bc.Model("hiv + aids ~ insured", cases, "bpig").fit_mle()
    >>> ax = bc.plots.joint_counts(fit)
    """
    fitted = Predictive.for_checks(fit_of(result))
    design = fitted.design
    pair = _response_positions(design.responses, responses)
    y = design.likelihood.y[:, pair]
    ends = np.quantile(y, [0, 0.995], axis=0, method="higher").T.astype(int)
    bin_starts = [bins_between(low, high, 7) for low, high in ends]
    observed = _binned(y, design.weights.frequencies, bin_starts)
    expected = _expected_cells(fitted, pair, bin_starts)
    residuals = 2 * (np.sqrt(observed + 0.375) - np.sqrt(expected + 0.375))  # about standard normal

    [ax] = panels(ax, size=(6.2, 4.8))
    image = ax.imshow(residuals.T, "PuOr_r", vmin=-4, vmax=4, origin="lower", aspect="auto")
    for (i, j), residual in np.ndenumerate(residuals):
        label = f"{observed[i, j]:.0f}\n({expected[i, j]:.{int(expected[i, j] < 100)}f})"
        colour = "white" if abs(residual) > 2.5 else "black"
        ax.text(i, j, label, ha="center", va="center", fontsize=8, color=colour)
    for axis, response, starts in zip((ax.xaxis, ax.yaxis), pair, bin_starts, strict=True):
        axis.set_ticks(
            range(len(starts)), bin_labels(starts), fontsize=8 if starts[-1] > 99 else None
        )
        axis.set_label_text(text(design.responses[response]))
    ax.set_title("observed (expected) pairs", fontsize="medium")
    ax.figure.colorbar(image, ax=ax, label="observed − expected, in SDs")
    return ax

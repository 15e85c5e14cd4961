"""Does the model fit two counts together?"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bayescount.errors import InputError, unknown
from bayescount.fits.uncertainty import PROBABILITY_DRAWS
from bayescount.plots.canvas import bin_labels, bins_between, panels, text
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.results.base import Result, fit_of, with_all_rows
from bayescount.support.compilation import Array


def _binned(pairs: Array, weights: Array, firsts: list[Array]) -> Array:
    return np.histogramdd(pairs, [np.r_[f, np.inf] for f in firsts], weights=weights)[0]


def _exact_cells(fitted: Predictive, firsts: list[Array]) -> Array:
    """For a model of just these two. The open last bins are what the margins leave over."""
    weights, (down, across) = fitted.design.weights.frequencies, firsts
    joint = (weights @ fitted.joint([range(down[-1]), range(across[-1])])).reshape(down[-1], -1)
    margins = [
        np.add.reduceat(fitted.frequencies(j, f[-1] - 1), f[:-1]) for j, f in enumerate(firsts)
    ]
    closed = np.add.reduceat(np.add.reduceat(joint, down[:-1]), across[:-1], axis=1)
    cells = np.pad(closed, (0, 1))
    cells[:-1, -1] = margins[0] - closed.sum(axis=1)
    cells[-1, :-1] = margins[1] - closed.sum(axis=0)
    cells[-1, -1] = weights.sum() - cells.sum()
    return np.asarray(cells.clip(0))


def _expected_cells(fitted: Predictive, slots: list[int], firsts: list[Array]) -> Array:
    """Expected frequencies of binned pairs: exact where that is affordable, or else simulated."""
    weights, points = (
        fitted.design.weights.frequencies,
        fitted.uncertainty.points(PROBABILITY_DRAWS),
    )
    work = len(weights) * firsts[0][-1] * firsts[1][-1] * len(points)
    if (
        work <= 5e6
        and not fitted.linear.open_linear_predictors
        and slots == list(range(fitted.family.responses))
    ):
        return _exact_cells(fitted, firsts)
    tables = max(5, 10**6 // len(weights))
    pairs = fitted.draw(np.random.default_rng(0), tables)[:, slots]
    return _binned(pairs, np.tile(weights, tables) / tables, firsts)


def _slots(names: list[str], chosen: Sequence[str] | None) -> list[int]:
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
    slots = _slots(design.responses, responses)
    y = design.likelihood.y[:, slots]
    ends = np.quantile(y, [0, 0.995], axis=0, method="higher").T.astype(int)
    firsts = [bins_between(low, high, 7) for low, high in ends]
    observed = _binned(y, design.weights.frequencies, firsts)
    expected = _expected_cells(fitted, slots, firsts)
    gaps = 2 * (np.sqrt(observed + 0.375) - np.sqrt(expected + 0.375))  # about standard normal

    [ax] = panels(ax, size=(6.2, 4.8))
    image = ax.imshow(gaps.T, "PuOr_r", vmin=-4, vmax=4, origin="lower", aspect="auto")
    for (i, j), gap in np.ndenumerate(gaps):
        label = f"{observed[i, j]:.0f}\n({expected[i, j]:.{int(expected[i, j] < 100)}f})"
        colour = "white" if abs(gap) > 2.5 else "black"
        ax.text(i, j, label, ha="center", va="center", fontsize=8, color=colour)
    for axis, slot, own in zip((ax.xaxis, ax.yaxis), slots, firsts, strict=True):
        axis.set_ticks(range(len(own)), bin_labels(own), fontsize=8 if own[-1] > 99 else None)
        axis.set_label_text(text(design.responses[slot]))
    ax.set_title("observed (expected) pairs", fontsize="medium")
    ax.figure.colorbar(image, ax=ax, label="observed − expected, in SDs")
    return ax

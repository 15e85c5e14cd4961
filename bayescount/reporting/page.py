"""One self-contained HTML page about a fit."""

import base64
import html
import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayescount import plots
from bayescount.design.design import Design
from bayescount.design.matching.geometry import geometry_of
from bayescount.design.parameters.groups import Group
from bayescount.errors import InputError, collected, ignoring, printable
from bayescount.mle.likelihood_ratio import removable
from bayescount.mle.term_tests import fitting_test, terms_of
from bayescount.plots.groups import panel_size
from bayescount.plots.time_series import chosen_series
from bayescount.postestimation.diagnostics.serial import serial_remarks
from bayescount.postestimation.margins.cells import levels_of
from bayescount.reporting.sentences import MOST_LEVELS, over_time_cautions, sentences
from bayescount.results.base import Result, fit_of, source_of, with_all_rows
from bayescount.results.local import LocalResult
from bayescount.results.map import MAPResult
from bayescount.results.mle import MLEResult
from bayescount.results.posterior import PosteriorResult
from bayescount.support.display import Section, Summary, as_html
from bayescount.support.files import replacing
from bayescount.support.version import VERSION
from bayescount.workflow.bayes_factors import bayes_factor
from bayescount.workflow.comparison import compare_estimates, one_of_each
from bayescount.workflow.exploration import explore_design

_SHOWN_AREAS, _SHOWN_FORECASTS = 15, 60
#: A page forecasts this many steps by default, or a fifth of the longest series if that is less.
_HORIZON = 12
_HOW_TO_GIVE_PREDICTORS = "as report(..., forecast=fit.forecast(steps, table)), or by --future FILE"
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }}
h2 {{ margin-top: 2.2rem; border-bottom: 2px solid #0072B2 }}
h4 {{ margin: 1.2rem 0 .3rem }}
div {{ overflow-x: auto }}
table {{ border-collapse: collapse; margin: .7rem 0; font-size: 13.5px; font-variant-numeric: tabular-nums }}
th, td {{ padding: .15rem .6rem; text-align: right; border-bottom: 1px solid #e2e2e2 }}
tbody th {{ text-align: left; font-weight: 500 }}
figure {{ display: inline-block; margin: .6rem .8rem .6rem 0; vertical-align: top; max-width: 100% }}
img {{ max-width: 100% }}
figcaption, footer {{ color: #555; font-size: 13px }}
</style></head><body>
<h1>{title}</h1>
{body}
<footer><p>Made with bayescount {version}.</p></footer>
</body></html>
"""  # noqa: E501


def _block(title: str, *sections: Section) -> str:
    return as_html(Summary(title, sections))


def _picture(
    draw: Callable[..., Any],
    caption: str,
    size: tuple[float, float],
    panels: int = 1,
    rows: int = 1,
) -> str:
    """A plot as an embedded image, with some `rows` of so many `panels` each.

    One that cannot be made leaves its reason in its place.
    """
    figure = Figure(size, layout="constrained")
    axes, stream = figure.subplots(rows, panels), io.BytesIO()
    try:
        with ignoring("Glyph .* missing|constrained_layout not applied"):
            draw(ax=axes)
            figure.savefig(stream, format="png", dpi=144)
    except InputError as error:
        return _block("A plot is left out", str(error))
    source, width = base64.b64encode(stream.getvalue()).decode(), round(size[0] * 92)
    return (
        f'<figure style="width:{width}px"><img width="{width}" alt="{caption}" '
        f'src="data:image/png;base64,{source}"><figcaption>{caption}</figcaption></figure>'
    )


def _exploration(design: Design) -> str:
    try:
        return as_html(explore_design(design))
    except InputError as error:  # such as a shared term that one response alone cannot fit
        return _block("The checks before a fit are left out", str(error))


def _tests(fit: MLEResult) -> Iterator[str]:
    yield from _term_tests(fit)
    for restricted in [None, *removable(fit_of(fit).design)]:
        try:
            yield as_html(fit.lr_test(restricted))
        except InputError as error:
            yield _block("A test is left out", str(error))


def _unless_refused(title: str, make: Callable[[], Any], *remarks: str) -> str:
    """A table, with any warning on it. One that cannot be made leaves its reason in its place."""
    try:
        with collected() as cautions:
            return _block(title, make(), *remarks, *dict.fromkeys(cautions))
    except InputError as error:
        return _block(f"{title}: left out", str(error))


def _term_tests(fit: MLEResult) -> Iterator[str]:
    design = fit_of(fit).design
    if fit.converged and terms_of(design):
        kind = fitting_test(fit.cov_type)
        how = {"lr": "Likelihood ratio", "f": "F", "wald": "Wald"}[kind]
        if kind == "wald" and (df := fit_of(fit).uncertainty.df) is not None:
            how = f"Wald F(df, {df})"
        remark = (
            f"{how} tests. Each term is tested given all others, but for those that contain it."
        )
        yield _unless_refused("Each term", partial(fit.anova, kind), remark)


def _effects(fit: MLEResult) -> Iterator[str]:
    design = fit_of(fit).design
    caution = (
        "Each compares two averages over the fitted rows, with all else left as it is. They are "
        "associations in these data, not causes."
    )
    yield _block("In words", caution, *over_time_cautions(design), *sentences(fit))
    scale = design.response_type.effect_scale
    for name in design.equations.predictors:
        if 2 < len(levels_of(design, name) or ()) <= MOST_LEVELS:
            yield _unless_refused(f"Adjusted means by {name}", partial(fit.means, name))
            remark = (
                f"The p-values for {name} are adjusted by Holm's method. The intervals are not."
            )
            compare = partial(fit.pairwise, name, scale=scale)
            yield _unless_refused(f"The levels of {name}, pair by pair", compare, remark)


def _diagnostics(fit: MLEResult) -> Iterator[str]:
    if fit_of(fit).design.response_type.has_likelihood:
        yield from _distribution_checks(fit)
    caption = "Residuals by fitted mean. Under a good fit most bars cross 0."
    yield _picture(partial(plots.residuals, fit), caption, (5, 3.8))
    if fit.converged:
        influence = fit.influence()
        worst = np.argsort(-influence["cooks_distance"].to_numpy())[:3]
        rows = influence.iloc[worst].set_axis([fit_of(fit).design.table.row(at) for at in worst])
        yield _block("The rows with the most influence", rows)


def _checks(fit: MLEResult) -> str:
    remark = "The data beside tables simulated from the fit. A small p-value shows a misfit."
    try:
        with collected() as cautions:
            table = fit.check()
    except InputError as error:
        return _block("Checks: left out", str(error))
    remarks = serial_remarks(fit_of(fit).design, table)
    return _block("Checks", table, remark, *remarks, *dict.fromkeys(cautions))


def _distribution_checks(fit: MLEResult) -> Iterator[str]:
    yield _checks(fit)
    count = len(fit.model.responses)
    caption = "Hanging rootogram. Under a good fit every bar ends near 0."
    yield _picture(partial(plots.rootogram, fit), caption, (5 * count, 3.8), count)
    caption = "Quantile residuals. Under a good fit they follow the line."
    yield _picture(partial(plots.qq, fit), caption, (4.4, 3.8))
    for pair in combinations(fit.model.responses, 2):
        caption = "Pairs of counts, observed and expected."
        yield _picture(partial(plots.joint_counts, fit, responses=pair), caption, (5.6, 3.8))


def _plain_groups(design: Design) -> list[Group]:
    """The random effects but for latent series, which the section on time draws if there is one."""
    return [group for group in design.groups if not (group.series and design.timeline)]


def _over_time(fit: MLEResult, posterior: PosteriorResult | None, forecast: Any) -> Iterator[str]:
    design, result = fit_of(fit).design, posterior or fit
    assert design.timeline is not None
    table, refusal = forecast, ""
    if not isinstance(forecast, pd.DataFrame):
        default = min(_HORIZON, 1 + design.timeline.longest_span // 5)
        try:
            with collected():
                table = result.forecast(default if forecast is None else forecast)
        except InputError as error:
            if forecast is not None:
                raise
            table, refusal = None, str(error).replace("in data=", _HOW_TO_GIVE_PREDICTORS)
    count, shown = len(design.responses), len(chosen_series(design))
    caption = f"The data, and the {'posterior mean' if posterior else 'fit'} over time."
    size = (9.5, 0.7 + 2.3 * count * shown)
    yield _picture(partial(plots.series, result, table), caption, size, rows=count * shown)
    caption = "Autocorrelation of the residuals. Under a good fit most bars end within the band."
    yield _picture(partial(plots.acf, fit), caption, (5 * count, 3.8), count)
    if table is None:
        yield _block("The forecast is left out", refusal)
        return
    remarks = [
        "Each mean comes with an interval for the count itself, which is 95% by default. A "
        "forecast takes the model, and any trend in it, to go on as it was."
    ]
    if len(table) > _SHOWN_FORECASTS:
        remarks.append(f"These are the first {_SHOWN_FORECASTS} of {len(table):,} rows.")
    yield _block("Forecast", table.head(_SHOWN_FORECASTS), *remarks)


def _random_effects(fit: MLEResult) -> Iterator[str]:
    for group in _plain_groups(fit_of(fit).design):
        count, (width, height) = len(group.effects), panel_size(len(group.levels))
        caption = f"The effects of {group.name}, as gaps from the typical group on the link scale."
        draw = partial(plots.group_effects, fit, group.name)
        yield _picture(draw, html.escape(caption), (width * count, height), count)


def _highest_risks(result: Result) -> Any:
    return result.relative_risks().nlargest(_SHOWN_AREAS, "risk")


def _areas(fit: MLEResult, posterior: PosteriorResult | None) -> Iterator[str]:
    result = posterior or fit
    remark = (
        f"Each area's rate over that of all areas, from the {'posterior' if posterior else 'MLE'}. "
        "The raw ratio is smoothed toward what the predictors and the neighbours say."
    )
    yield _unless_refused("The highest relative risks", partial(_highest_risks, result), remark)
    yield _shown_unless_refused("Moran's test", fit.spatial_test)


def _risk_choropleths(fit: MLEResult, shapes: Any) -> Iterator[str]:
    caption = "Smoothed relative risks." if fit_of(fit).design.groups else "Relative risks."
    label = "risk" if fit_of(fit).design.response_type.has_rates else "mean"
    for response in fit.model.responses:
        draw = partial(plots.map, fit, label, response=response, shapes=shapes)
        yield _picture(draw, caption if label == "risk" else "Fitted mean levels.", (5, 3.8))


def _shown_unless_refused(what: str, make: Callable[[], Any]) -> str:
    """The HTML of an object that shows its own notes, or the reason that it cannot be made."""
    try:
        with collected():
            return as_html(make())
    except InputError as error:
        return _block(f"{what} is left out", str(error))


def _side_by_side(
    fit: MLEResult, mode: MAPResult | None, posterior: PosteriorResult | None
) -> Iterator[str]:
    compared = compare_estimates(fit, mode, posterior)
    table = compared.rename(columns=lambda name: name.replace("_", " "))
    yield _block("Side by side", table, *compared.notes, *(mode.notes if mode else []))
    draw = partial(plots.estimates, fit, mode, posterior, standardize=True)
    yield _picture(draw, "Estimates with 95% intervals.", (7.5, min(1.3 + 0.34 * len(table), 40)))
    if posterior:
        yield as_html(posterior)
        yield _block("Priors", posterior.model.describe_priors().to_frame())
        remark = "How far each posterior moves with the weight of each. Above 0.05 is sensitive."
        yield _unless_refused("Sensitivity to the prior", posterior.prior_sensitivity, remark)
        yield _shown_unless_refused("The Bayes factor", partial(bayes_factor, posterior))


def _local_fit(local: LocalResult, shapes: Any) -> Iterator[str]:
    yield as_html(local)
    tests = partial(local.test_variation, 99), partial(local.spatial_test, replicates=99)
    for test in tests:
        yield _shown_unless_refused("A test", partial(test, random_seed=0, progressbar=False))
    if not local.search.empty:
        yield _picture(partial(plots.bandwidth, local), "The search for a bandwidth.", (5, 3.8))
    for label in local.model.labels:
        if not label.endswith("[Intercept]"):
            caption = html.escape(printable(f"The local estimates of {label}."))
            yield _picture(partial(plots.map, local, label, shapes=shapes), caption, (5, 3.8))
    for response in local.model.responses:
        draw = partial(plots.map, local, "residual", response=response, shapes=shapes)
        yield _picture(draw, "Residuals. Under a good fit they form no patches.", (5, 3.8))


def _without_repeats(parts: dict[str, list[str]]) -> dict[str, list[str]]:
    """The page's blocks with each paragraph kept once.

    A paragraph stays under "The fit" if it is there, and otherwise where it first appears. Users'
    text is escaped, so every tag that is matched here is ours.
    """
    seen: set[str] = set()

    def if_new(paragraph: re.Match[str]) -> str:
        is_new = paragraph[0] not in seen
        seen.add(paragraph[0])
        return paragraph[0] * is_new

    kept = dict(parts)
    for heading in sorted(parts, key=lambda heading: heading != "The fit"):
        blocks = (re.sub("<p>[^<]*</p>", if_new, block) for block in parts[heading])
        kept[heading] = [block for block in blocks if not block.endswith("</h4></div>")]
    return kept


@with_all_rows
def report(
    fit: MLEResult | LocalResult,
    path: str | PathLike[str],
    *,
    mode: MAPResult | None = None,
    posterior: PosteriorResult | None = None,
    shapes: Any = None,
    forecast: int | pd.DataFrame | None = None,
) -> None:
    """Write one HTML page: the families ranked, the fit, its tests, effects and diagnostics.

    The page needs no other file.

    Parameters
    ----------
    fit : MLEResult or LocalResult
        The fit to report. A local fit adds its maps and tests to the report of its global one.
    path : str or path-like
        The HTML file to write.
    mode : MAPResult, optional
        The MAP of the same model, which the page compares with the MLE.
    posterior : PosteriorResult, optional
        The posterior of the same model, which the page compares with the MLE.
    shapes : GeoDataFrame or GeoSeries, optional
        The areas' polygons, as in `plots.map`, on which the page draws the relative risks.
    forecast : int or pandas.DataFrame, optional
        For a model with times: the number of steps to forecast, or a table from ``forecast``. By
        default the page forecasts up to 12 steps, if no future predictor is missing.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> bc.report(bc.Model("satellites ~ width", crabs, "nb").fit_mle(), "crabs.html")
    """
    local = fit if isinstance(fit, LocalResult) else None
    fit = fit.global_fit if isinstance(fit, LocalResult) else fit
    if not isinstance(fit, MLEResult):
        raise InputError("report takes the result of fit_mle first, then the path to write.")
    one_of_each([fit, mode, posterior])
    design, parts = fit_of(fit).design, {}
    if forecast is not None:
        design.required_timeline("A forecast")
    # A latent series takes up the dispersion that tells families apart, and is slow to refit.
    if design.response_type.is_count and not any(group.series for group in design.groups):
        parts["Before the fit"] = [_exploration(design)]
    parts["The fit"], parts["Tests"] = [as_html(fit)], list(_tests(fit))
    if fit.converged and design.equations.predictors:
        has_ratios = design.response_type.has_rates and not design.equations.epidemic
        parts["Rate ratios" if has_ratios else "Effects"] = list(_effects(fit))
    if design.timeline is not None:
        parts["Over time"] = list(_over_time(fit, posterior, forecast))
    if _plain_groups(design):
        parts["Groups"] = list(_random_effects(fit))
    has_adjacency = any(group.structure.adjacency is not None for group in design.groups)
    if has_adjacency:
        parts["The map"] = list(_areas(fit, posterior))
    if shapes is not None or (has_adjacency and geometry_of(source_of(fit.model)) is not None):
        parts["The map"] = [*parts.get("The map", []), *_risk_choropleths(fit, shapes)]
    parts["Diagnostics"] = list(_diagnostics(fit))
    if local:
        parts["Place by place"] = list(_local_fit(local, shapes))
    if mode or posterior:
        parts["Maximum likelihood against the posterior"] = list(
            _side_by_side(fit, mode, posterior)
        )
    parts = _without_repeats(parts)
    body = "\n".join(f"<h2>{heading}</h2>\n{''.join(blocks)}" for heading, blocks in parts.items())
    title = html.escape(
        printable(f"{' and '.join(design.responses)}: {design.family.title} regression")
    )
    with replacing(path) as temporary:
        temporary.write_text(
            _PAGE.format(title=title, body=body, version=VERSION), encoding="utf-8"
        )

"""Several models as one table, for a paper."""

import html
import re
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayescount.errors import printable, require_count, require_fraction
from bayescount.results.base import Result, fit_of
from bayescount.results.map import MAPResult
from bayescount.results.mle import MLEResult
from bayescount.support.display import with_printable_labels
from bayescount.support.files import replacing
from bayescount.workflow.comparison import estimates_of, merged_labels, named_results

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_FOOT = ("family", "estimates", "observations", "log-likelihood", "AIC")


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(text, quote=False))


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in text)
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)


def _written(text: str, path: str | PathLike[str] | None) -> str:
    if path is not None:
        with replacing(path) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")
    return text


class ModelTable(pd.DataFrame):
    """A DataFrame of text. Each export gives a string, and also writes it to any path given."""

    @property
    def _constructor(self) -> type:
        return ModelTable

    def _lines(self) -> list[list[str]]:
        rows = [["", *self.columns], *self.itertuples(name=None)]
        return [[printable(cell) for cell in row] for row in rows]

    def to_markdown(self, path: str | PathLike[str] | None = None) -> str:
        """The table as a Markdown pipe table."""
        rows = [list(map(_markdown, row)) for row in self._lines()]
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rule = [":" + "-" * (widths[0] - 1), *("-" * (width - 1) + ":" for width in widths[1:])]
        padded = (
            [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
            for row in [rows[0], rule, *rows[1:]]
        )
        return _written("\n".join(f"| {' | '.join(row)} |" for row in padded), path)

    def to_latex(self, path: str | PathLike[str] | None = None) -> str:
        """The table as a LaTeX ``tabular``, which needs no package."""
        head, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in self._lines())
        body = sum(name not in _FOOT for name in self.index)
        lines = [rf"\begin{{tabular}}{{l{'r' * len(self.columns)}}}"]
        for part in filter(None, [[head], rows[:body], rows[body:]]):
            lines += [r"\hline", *part]
        return _written("\n".join([*lines, r"\hline", r"\end{tabular}"]), path)

    def to_html(self, path: str | PathLike[str] | None = None) -> str:
        """The table as an HTML ``table`` element, which a word processor can open."""
        (corner, *names), *rows = ([html.escape(cell) for cell in row] for row in self._lines())
        head = "".join(f"<th>{name}</th>" for name in [corner, *names])
        body = "\n".join(
            f'<tr><th style="text-align:left">{name}</th>'
            + "".join(f'<td style="text-align:right">{cell}</td>' for cell in cells)
            + "</tr>"
            for name, *cells in rows
        )
        start = '<table class="tex2jax_ignore mathjax_ignore">'
        return _written(
            f"{start}\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>", path
        )

    def _repr_html_(self) -> str:
        return self.to_html()


def _number(value: float, digits: int) -> str:
    """Format a number, in scientific notation if it is huge or would be rounded to 0."""
    is_plain = value == 0 or 0.5 * 10.0**-digits <= abs(value) < 1e7 or not np.isfinite(value)
    return f"{value:.{digits}f}" if is_plain else f"{value:.1e}"


def _ratio_labels(result: Result) -> list[str]:
    design = fit_of(result).design
    blocks = (b for b in design.parameters.blocks if b.terms and b.link in ("log", "logit"))
    return [label for block in blocks for label in block.labels if design.family.has_log_ratios]


def _column(result: Result, digits: int, interval: float | None, ratios: bool) -> dict[str, str]:
    table, cells = estimates_of(result, 1 - (interval or 0.95)), {}
    if ratios:
        own = _ratio_labels(result)
        if hasattr(result, "draws"):
            table.loc[own, "estimate"] = result.draws[own].median()
        with np.errstate(over="ignore"):
            table.loc[own] = np.exp(table.loc[own])
        table = table.rename(index={label: f"exp({label})" for label in own})
    for (label, row), plain in zip(table.iterrows(), result.params.index, strict=True):
        estimate, error, lower, upper = (_number(value, digits) for value in row)
        spread = f"[{lower}, {upper}]" if interval else f"({error})"
        if plain in getattr(result, "unbounded", ()):
            cells[label] = "not finite"
        elif plain in getattr(result, "boundary", ()) and not interval:
            cells[label] = f"{estimate} (on limit)"
        else:
            cells[label] = estimate if "nan" in spread else f"{estimate} {spread}"
    return cells


def _foot(result: Result, interval: float | None) -> dict[str, str]:
    design = fit_of(result).design
    spread = f"[{100 * interval:g}% interval]" if interval else "(SE)"
    if isinstance(result, MLEResult):
        kind = "MLE" if result.cov_type == "observed" else f"MLE, {result.cov_type}"
    elif isinstance(result, MAPResult):
        kind, spread = "MAP", ""
    else:
        kind, spread = "posterior", spread.replace("SE", "SD")
    if not getattr(result, "converged", True):
        kind, spread = "NOT CONVERGED", ""
    measures = ["", ""]
    if isinstance(result, MLEResult) and design.response_type.has_likelihood:
        measures = [f"{result.llf:.2f}", f"{result.aic:.2f}"]
    values = [design.family.title, f"{kind} {spread}".strip(), f"{result.nobs:,}", *measures]
    return dict(zip(_FOOT, values, strict=True))


@with_printable_labels
def table(
    results: Mapping[str, Result],
    *,
    digits: int = 3,
    interval: float | None = None,
    ratios: bool = False,
) -> ModelTable:
    """Models side by side: a column for each, and a row for each parameter.

    Parameters
    ----------
    results : mapping
        A name for each fit, of any kind and to any rows.
    digits : int
        The number of decimal places.
    interval : float, optional
        A coverage such as 0.95, to show intervals in place of standard errors.
    ratios : bool
        Show exp(coefficient), a rate or odds ratio, with its interval. A posterior's is the median.

    Returns
    -------
    DataFrame
        Of text, with its own ``to_markdown()``, ``to_latex()`` and ``to_html()``.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    >>> bc.table({"NB": fit}, ratios=True).loc["exp(beta_satellites[width])", "NB"]
    '1.212 [1.104, 1.330]'
    """
    require_count("digits", digits, least=0)
    if interval is not None:
        require_fraction("interval", interval)
    named, interval = named_results(results), interval or (0.95 if ratios else None)
    columns: dict[str, Any] = {n: _column(r, digits, interval, ratios) for n, r in named.items()}
    labels = merged_labels([list(column) for column in columns.values()])
    feet = pd.DataFrame({name: _foot(result, interval) for name, result in named.items()})
    body = pd.DataFrame(columns).reindex(labels).fillna("")
    return ModelTable(pd.concat([body, feet[feet.ne("").any(axis=1)]]))

"""Text and HTML for results. Everything passes through here, so users' text stays text."""

import html
import math
import sys
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import pandas as pd

from bayescount.errors import printable

Section: TypeAlias = str | Mapping[str, Any] | pd.DataFrame
Function = TypeVar("Function", bound=Callable[..., Any])

#: The control characters that pandas itself spells out when it prints a label.
_SHOWN_BY_PANDAS = str.maketrans("", "", "\t\n\r")
_LEAST_P = 1e-300
#: ASCII spellings of the symbols in our own text, for a stream that cannot encode them.
_SPELLED = {
    **{"χ": "chi", "μ": "mu", "λ": "lambda", "β": "beta", "φ": "phi", "ω": "omega", "Σ": "sum"},
    **{"²": "^2", "³": "^3", "₀": "0", "½": "0.5*", "·": "*", "×": "x", "√": "sqrt "},
    **{"−": "-", "–": "-", "≤": "<=", "≥": ">=", "±": "+/-"},
}


def encodable(text: str, stream: Any = None) -> str:
    """Text that a stream, by default standard output, can take: χ² may become chi^2."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"

    def fits(piece: str) -> bool:
        try:
            piece.encode(encoding)
        except UnicodeEncodeError:
            return False
        return True

    def spelled(character: str) -> str:
        if fits(character):
            return character
        unaccented = unicodedata.normalize("NFD", character)[0]
        plain = _SPELLED.get(character, unaccented if unaccented.isalpha() else character)
        return plain if fits(plain) else ascii(character)[1:-1]

    return text if fits(text) else "".join(map(spelled, text))


def _printable_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_printable_label, label))
    if not isinstance(label, str) or label.isprintable():
        return label
    rest = label.translate(_SHOWN_BY_PANDAS)
    return label if printable(rest) == rest else printable(label)


def printable_index(index: pd.Index) -> pd.Index:
    """An index that is safe to print. Only labels and names with control characters change."""
    names = list(map(_printable_label, index.names))
    if isinstance(index, pd.MultiIndex):
        levels = list(map(printable_index, index.levels))
        return pd.MultiIndex(levels, index.codes, names=names, verify_integrity=False)
    if index.dtype.kind in "OU":
        labels = index.tolist()
        if (shown := list(map(_printable_label, labels))) != labels:
            index = pd.Index(shown, tupleize_cols=False)
    return index.rename(names[0])


def printable_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A table with headings that are safe to print. The index stays, to match the user's rows."""
    return table.set_axis(printable_index(table.columns), axis=1)


def with_printable_labels(function: Function) -> Function:
    """Decorate a function that returns a table, so that the table's labels are safe to print.

    The labels hold users' text, which pandas prints raw.
    """

    @wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        table = function(*arguments, **options)
        table.index, table.columns = map(printable_index, table.axes)
        return table

    return cast(Function, wrapped)


def number(value: Any) -> str:
    """A table cell: four decimals where they say enough, and a dash for what does not exist."""
    if not isinstance(value, float):
        return printable(value)
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.2e}"


def _named_number(name: Any, value: Any) -> str:
    """A table cell under a heading. A p-value of 0 has underflowed, and is shown as a bound."""
    has_underflowed = name in ("p", "pvalue", "p-value") and isinstance(value, float) and value == 0
    return f"<{_LEAST_P}" if has_underflowed else number(value)


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    def label(item: Any) -> str:
        return printable(", ".join(map(str, item)) if isinstance(item, tuple) else item)

    rows = [list(map(_named_number, table.columns, row)) for row in table.itertuples(index=False)]
    title = None if table.columns.name is None else printable(table.columns.name)
    columns = pd.Index(map(label, table.columns), name=title)
    return pd.DataFrame(rows, map(label, table.index), columns)


def as_text(section: Section) -> str:
    """A section for a terminal. Symbols are spelled out before the columns are lined up."""
    if isinstance(section, str):
        return encodable(printable(section))
    if isinstance(section, Mapping):
        facts = {
            encodable(printable(k)): encodable(_named_number(k, v)) for k, v in section.items()
        }
        width = max(map(len, facts))
        return "\n".join(f"{key:<{width}}  {value}" for key, value in facts.items())
    cells = _cells(section).map(encodable).rename(index=encodable, columns=encodable)
    with pd.option_context("display.max_colwidth", None):
        return str(cells.to_string())


def _markup(section: Section) -> str:
    if isinstance(section, str):
        return f"<p>{html.escape(printable(section))}</p>"
    if isinstance(section, Mapping):
        cell = 'style="text-align:left"'
        rows = (
            f"<tr><th {cell}>{html.escape(printable(key))}</th>"
            f"<td {cell}>{html.escape(_named_number(key, value))}</td></tr>"
            for key, value in section.items()
        )
        return f"<table>{''.join(rows)}</table>"
    with pd.option_context("display.max_colwidth", None):
        return str(_cells(section).to_html(border=0, escape=True))


@dataclass(frozen=True, repr=False)
class Summary:
    """A title over paragraphs, lists of facts and tables. It prints, and shows in a notebook."""

    title: str
    sections: Sequence[Section]

    def __repr__(self) -> str:
        title = encodable(printable(self.title))
        return "\n\n".join([f"{title}\n{'=' * len(title)}", *map(as_text, self.sections)])

    def _repr_html_(self) -> str:
        body = "".join(map(_markup, self.sections))
        title = html.escape(printable(self.title))
        # The classes keep MathJax from reading dollar signs in names as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><h4>{title}</h4>{body}</div>'


class Displayed:
    """Shows an object as its summary."""

    def _display(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._display())

    def _repr_html_(self) -> str:
        return as_html(self._display())


@dataclass(frozen=True, repr=False)
class HypothesisTest(Displayed):
    """The outcome of a test.

    Attributes
    ----------
    statistic, df, pvalue
        `pvalue` is NaN where no valid one exists; `notes` then says why.
    reference
        The distribution that `pvalue` comes from, in words.
    estimate
        The quantity tested, where there is one, such as a correlation.
    failed
        Bootstrap replicates that could not be used.
    """

    name: str
    statistic: float
    df: int | None
    pvalue: float
    reference: str
    notes: tuple[str, ...] = ()
    estimate: float | None = None
    failed: int = 0

    def _display(self) -> Summary:
        facts = {
            "estimate": self.estimate,
            "statistic": self.statistic,
            "df": self.df,
            "p-value": "not available" if math.isnan(self.pvalue) else self.pvalue,
            "reference": self.reference,
        }
        return Summary(self.name, [{k: v for k, v in facts.items() if v is not None}, *self.notes])


def brief(test: HypothesisTest, symbol: str) -> str:
    """A test in one line."""
    pvalue = f"< {_LEAST_P}" if test.pvalue == 0 else f"= {test.pvalue:.3g}"
    return f"{symbol} = {test.statistic:.3f} on {test.df} df, p {pvalue}"


def as_html(shown: Displayed | Summary) -> str:
    """The HTML that a notebook would show."""
    return shown._repr_html_()


def ordered_index(keys: Sequence[tuple[Any, ...]], names: Sequence[str]) -> pd.Index:
    """An index whose parts keep their order, so that pandas takes it as sorted."""
    parts = [pd.Index(part, tupleize_cols=False) for part in zip(*keys, strict=True)]
    if len(parts) == 1:
        return parts[0].rename(names[0])
    codes, levels = zip(*map(pd.factorize, parts), strict=True)
    return pd.MultiIndex(levels, codes, names=names)

"""Apply the value labels of a Stata or SPSS file."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayescount.errors import listing
from bayescount.io.reading.notes import Notes


def with_labels(column: pd.Series, labels: Mapping[Any, str], notes: Notes) -> pd.Series:
    """Categories in the order of their codes, if every value in the column has a label.

    A column with only some labels, such as visits with 99 for "refused", is a quantity.
    """
    if column.dtype.kind in "mM":
        return column
    codes = sorted(column.dropna().unique().tolist())
    named = {code: labels[code].strip() for code in codes if labels.get(code, "").strip()}
    if all(label == _written(code) for code, label in named.items()):
        return column
    if len(named) < len(codes) and column.dtype.kind in "iuf":
        shown = listing((f"{_written(code)} = {label!r}" for code, label in named.items()), most=6)
        notes.add_once(
            "some labels",
            f"{column.name!r} ({shown})",
            f"Column {column.name!r} has labels for only some of its values ({shown}), so it was "
            "read as numbers. If a labelled value means no answer, set it to missing before a fit.",
        )
        return column
    names = [named.get(code, code) for code in codes]
    uses = Counter(names)
    distinct = [
        name if uses[name] == 1 else f"{name} ({_written(code)})"
        for code, name in zip(codes, names, strict=True)
    ]
    positions = pd.Index(codes).get_indexer(column)
    categories = pd.Categorical.from_codes(positions, distinct, ordered=True)
    return pd.Series(categories, index=column.index, name=column.name)


def _written(code: float | str) -> str:
    return str(code).removesuffix(".0")

"""Labels of factors and groupings that are probably not the levels that the caller meant."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayescount.design.data.labels import look_alikes
from bayescount.design.design import Design
from bayescount.errors import listing

#: From here on, a float cannot hold every whole number.
_LAST_EXACT_FLOAT = 2.0**53


def _of_column(name: str, labels: pd.Index) -> Iterator[str]:
    if labels.dtype.kind == "f" and np.abs(labels).max() > _LAST_EXACT_FLOAT:
        yield (
            f"The labels of {name!r} are floats too long to be held exactly, so different ones "
            "may have been merged. Read the column as text or as integers."
        )
    if labels.dtype.kind not in "biufmM" and (pairs := look_alikes(labels)):
        shown = listing((f"{one!r} and {other!r}" for one, other in pairs), 3)
        yield (
            f"Column {name!r} has labels that look alike, and are taken as different levels: "
            f"{shown}. If they are the same, write them in one way."
        )


def label_cautions(design: Design) -> list[str]:
    """Warnings about labels that look alike, or that are floats too long to be exact."""
    factors = (variable for terms in design.terms for variable in terms.variables.values())
    levels = {each.name: each.levels for each in factors if each.levels is not None}
    groupings = {name for group in design.groups for name in group.levels.columns}
    levels |= {name: pd.Index(design.table.columns[name].unique()) for name in sorted(groupings)}
    return [text for name, labels in levels.items() for text in _of_column(name, labels)]

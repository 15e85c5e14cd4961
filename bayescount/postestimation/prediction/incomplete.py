"""New rows with missing values. A model with ``missing="drop"`` gives them missing results."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.data.frames import as_new_rows
from bayescount.design.data.table import Table
from bayescount.design.design import Design
from bayescount.postestimation.prediction.linear import effects_choice


def stacked_index(index: pd.Index, draws: int | None) -> pd.Index:
    """The index of some rows, repeated under an outer level ``draw`` if there are several draws."""
    if draws is None:
        return index
    return pd.concat(dict.fromkeys(range(draws), pd.Series(0, index)), names=["draw"]).index


def for_complete_rows(
    make: Callable[[Any], pd.DataFrame],
    design: Design,
    data: Any,
    effects: str,
    draws: int | None = None,
) -> pd.DataFrame:
    """Apply `make` to the new rows that have every value it needs, and give the others NaN.

    `make` takes rows, and returns a line for each of them, or `draws` such tables in turn.
    """
    history, drops = design.sample.table.history, design.specification.missing == "drop"
    if data is None or not (drops or history):
        return make(data)
    equations, needs_levels = design.equations, effects_choice(effects) == "fitted"
    needed = [*equations.inputs, *(equations.group_columns if needs_levels else [])]
    frame = as_new_rows(data, needed)
    if history:  # a row with no lagged value gets no result, as the first fitted row got none
        frame = history.with_lagged_columns(frame, needed)
        needed = needed if drops else [name for name in needed if name in history.definitions]
    if not set(needed) <= set(frame.columns):
        return make(frame)  # which says what column is absent
    table = Table.select(frame, needed)
    is_complete = ~np.any([table.missing(name) for name in needed], axis=0)
    if is_complete.all():
        return make(frame)
    # With no complete row, a fitted one shows which columns the result has.
    found = make(
        frame[is_complete] if is_complete.any() else design.table.take(np.arange(1)).frame()
    )
    is_filled = np.tile(is_complete, draws or 1)
    lines = np.where(is_filled, np.cumsum(is_filled) - 1, -1)
    return found.reset_index(drop=True).reindex(lines).set_axis(stacked_index(frame.index, draws))

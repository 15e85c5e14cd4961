"""The clusters of the fitted rows, for cluster-robust standard errors."""

from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.design.equations import option_expression
from bayescount.design.evaluation import OptionColumn
from bayescount.design.formulas.functions import require_known_names
from bayescount.design.frames import aligned, column_name
from bayescount.design.labels import label_codes
from bayescount.design.table import Table
from bayescount.errors import InputError
from bayescount.support.compilation import Array

_NEEDS_CLUSTER = "Every row needs a cluster."


def _cluster_column(design: Design, source: pd.DataFrame | None, groups: Any) -> Table:
    """The clusters of the fitted rows, as a table of one column. A loaded model has no source."""
    fitted = design.table.positions
    if source is None:
        source, fitted = design.table.frame(), None
    text = column_name(groups, source)
    if text is None:
        is_short = np.size(groups) == len(design.table) < len(source)
        if is_short or (isinstance(groups, pd.Series) and source.index.is_unique):
            column = aligned("groups", groups, design.table.index)
            return design.table.only([]).with_column("groups", column)
        table = Table({"groups": aligned("groups", groups, source.index)}, source.index)
        return table if fitted is None else table.take(fitted)
    expression = option_expression(text, source.columns)
    require_known_names(expression, source.columns)
    table = Table.select(source, expression.columns)
    table = table if fitted is None else table.take(fitted)
    table.require_complete(_NEEDS_CLUSTER)
    return OptionColumn(expression, table)(table)


def cluster_codes(
    design: Design, source: pd.DataFrame | None, kind: str, groups: Any
) -> Array | None:
    """Number each fitted row's cluster."""
    if (kind == "cluster") != (groups is not None):
        raise InputError("cov_type='cluster' and groups=, the column of clusters, go together.")
    if groups is None:
        return None
    table = _cluster_column(design, source, groups)
    table.require_complete(_NEEDS_CLUSTER)
    [(name, column)] = table.columns.items()
    codes = label_codes(column)[0]
    if codes.max() < 1:
        raise InputError(f"Column {name!r} has one cluster, and at least two are needed.")
    return np.asarray(codes)

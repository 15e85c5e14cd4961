"""The clusters of the fitted rows, for cluster-robust standard errors."""

from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.data.evaluation import OptionColumn
from bayescount.design.data.frames import column_name
from bayescount.design.data.labels import label_codes
from bayescount.design.data.table import Table
from bayescount.design.design import Design
from bayescount.design.equations import option_expression
from bayescount.design.fitted_rows import FittedRows
from bayescount.design.formulas.functions import require_known_names
from bayescount.errors import InputError
from bayescount.support.compilation import Array

_NEEDS_CLUSTER = "Every row needs a cluster."


def _cluster_column(design: Design, source: pd.DataFrame | None, groups: Any) -> Table:
    """The clusters of the fitted rows, as a table of one column. A loaded model has no source."""
    fitted = FittedRows.of(design, source)
    text, columns = column_name(groups, fitted.table), fitted.table.columns
    if text is None or fitted.is_index_level(text):
        return design.table.only([]).with_column(text or "groups", fitted.column("groups", groups))
    expression = option_expression(text, columns)
    require_known_names(expression, columns)
    table = fitted.columns(expression.columns)
    table.require_complete(_NEEDS_CLUSTER)
    return OptionColumn(expression, table)(table)


def cluster_codes(
    design: Design, source: pd.DataFrame | None, kind: str, groups: Any
) -> Array | None:
    """Each fitted row's cluster, numbered from 0, or None if errors are not clustered."""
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

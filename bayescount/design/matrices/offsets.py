"""A response's offset, for the training rows or new ones."""

import numpy as np

from bayescount.design.data.evaluation import OptionColumn
from bayescount.design.data.table import Table
from bayescount.design.equations import Scale
from bayescount.support.compilation import Array


class Offset:
    """ln exposure + offset, for one response."""

    def __init__(self, scales: tuple[Scale, ...], table: Table) -> None:
        self.parts = {scale: OptionColumn(scale.expression, table) for scale in scales}

    def values(self, scale: Scale, table: Table) -> Array:
        """The checked values of one exposure or offset, before any logarithm is taken."""
        name, source = scale.expression.label, self.parts[scale](table)
        values = source.numbers(name, "An exposure" if scale.is_exposure else "An offset")
        if scale.is_exposure:
            source.reject(name, values <= 0, "An exposure must be greater than 0.")
        return values

    def __call__(self, table: Table) -> Array:
        total = np.zeros(len(table))
        for scale in self.parts:
            values = self.values(scale, table)
            total += np.log(values) if scale.is_exposure else values
        return total

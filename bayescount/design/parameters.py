"""A model's parameters: their labels, their ranges, and their working coordinates θ."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.blocks import Block
from bayescount.errors import InputError, listing, unknown
from bayescount.support.compilation import Array


class Parameters:
    """θ holds the coefficients of orthonormal columns, and a constant rate in `rate_unit`."""

    def __init__(self, blocks: Sequence[Block], rate_unit: float) -> None:
        self.blocks = blocks
        self.labels = [label for block in blocks for label in block.labels]
        if repeated := [label for label, count in Counter(self.labels).items() if count > 1]:
            raise InputError(f"Two parameters would be named {listing(repeated)}. Rename a column.")
        size = len(self.labels)
        #: The range of each reported parameter.
        self.lower = np.full(size, -np.inf)
        self.upper = np.full(size, np.inf)
        #: Which are constants, as opposed to coefficients.
        self.constant = np.zeros(size, bool)
        #: The matrix that takes θ to the reported parameters.
        self.transform = np.eye(size)
        for block in blocks:
            span = block.span
            if block.terms:
                self.transform[span, span] = block.terms.basis.to_reported()
            elif block.parameter:
                self.constant[span] = True
                self.lower[span] = block.parameter.lower
                self.upper[span] = block.parameter.upper
                self.transform[span, span] = rate_unit if block.is_rate else 1.0

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def inverse(self) -> Array:
        """The inverse of `transform`."""
        return np.triu(np.linalg.inv(self.transform))

    def reported(self, theta: Array) -> Array:
        """The reported parameters, for θ along the last axis."""
        return theta @ self.transform.T

    def working(self, params: Array) -> Array:
        """The inverse of `reported`."""
        return params @ self.inverse.T

    def jacobian(self, theta: Array) -> Array:
        """The derivatives of `reported` at θ, a row for each label."""
        return self.transform

    @cached_property
    def variables(self) -> dict[str, slice]:
        """ArviZ's variables, and where their labels stand."""
        spans: dict[str, slice] = {}
        for block in self.blocks:
            first = spans.get(block.variable, block.span).start
            spans[block.variable] = slice(first, block.span.stop)
        return spans

    def coordinates(self, variable: str) -> list[str] | None:
        """What stands in brackets in a variable's labels, or None for a scalar."""
        labels = self.labels[self.variables[variable]]
        return None if labels == [variable] else [label[len(variable) + 1 : -1] for label in labels]

    def named(self, mask: Array) -> list[str]:
        """The labels where a mask is true."""
        return [self.labels[j] for j in np.flatnonzero(mask)]

    def position(self, label: Any) -> int:
        """Where a label stands."""
        if not isinstance(label, str) or label not in self.labels:
            raise unknown("parameter", label, self.labels)
        return self.labels.index(label)

    def vector(self, given: Any, fallback: Array | None = None) -> Array:
        """Reported parameters from a sequence in label order, or from a mapping by label."""
        if isinstance(given, pd.Series) and given.index.dtype.kind not in "iu":
            given = given.to_dict()
        if isinstance(given, Mapping):
            given = self._in_order(given, fallback)
        try:
            values = np.array(given, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != (len(self),) or not np.isfinite(values).all():
            raise InputError(f"Give {len(self)} finite numbers, for {listing(self.labels)}.")
        return values

    def _in_order(self, given: Mapping[str, Any], fallback: Array | None) -> list[Any]:
        values = list(np.zeros(len(self)) if fallback is None else fallback)
        for label, value in given.items():
            values[self.position(label)] = value
        if fallback is None and (absent := [label for label in self.labels if label not in given]):
            raise InputError(f"No value is given for {listing(absent)}.")
        return values

    def out_of_range(self, params: Array) -> str | None:
        """A statement, if a reported parameter is outside its range."""
        for j in np.flatnonzero((params < self.lower) | (params > self.upper)):
            extent = f"[{self.lower[j]:g}, {self.upper[j]:g}]"
            return f"{self.labels[j]} = {params[j]:.6g} is outside its range {extent}"
        return None

"""A model's parameters: their labels, their ranges, and their working coordinates θ."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dtrtri

from bayescount.design.matrices.shared import SharedTerms
from bayescount.design.parameters.blocks import Block
from bayescount.design.parameters.groups import Group
from bayescount.errors import InputError, listing, unknown
from bayescount.latent.covariance import CovarianceParameterisation
from bayescount.numerics.objectives.base import Value
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans


class GroupBlock(NamedTuple):
    """A grouping, and where its parameters stand among the labels."""

    group: Group
    span: slice


class Reporting(NamedTuple):
    """The transformation from θ to the reported parameters, small enough to send to a worker."""

    #: The linear transformation of the blocks' parameters. It leaves variance components alone.
    transform: Array
    parameterisations: tuple[tuple[slice, CovarianceParameterisation], ...] = ()

    def __call__(self, theta: Array) -> Array:
        params = theta @ self.transform.T
        for span, parameterisation in self.parameterisations:
            params[..., span] = parameterisation.reported(theta[..., span])
        return params


class Parameters:
    """A model's parameters, as they are reported and as the working vector θ.

    θ holds the coefficients of orthonormal columns, a constant rate in `rate_unit`, and the
    coordinates of each grouping's `CovarianceParameterisation`.
    """

    def __init__(
        self, blocks: Sequence[Block], rate_unit: float, groups: Sequence[Group] = ()
    ) -> None:
        self.blocks = blocks
        #: Where the parameters of the blocks stand. Those of the groups follow them.
        self.of_rows = slice(0, blocks[-1].span.stop)
        group_spans = spans([group.parameterisation.size for group in groups], self.of_rows.stop)
        self.groups = list(map(GroupBlock, groups, group_spans))
        self.labels = [label for block in blocks for label in block.labels]
        self.labels += [label for group in groups for label in group.labels]
        if repeated := [label for label, count in Counter(self.labels).items() if count > 1]:
            raise InputError(f"Two parameters would be named {listing(repeated)}. Rename a column.")
        size = len(self.labels)
        #: The range of each reported parameter.
        self.lower = np.full(size, -np.inf)
        self.upper = np.full(size, np.inf)
        #: Which parameters are constants of the family, or the λ's of epidemic terms. Unlike a
        #: coefficient, each has a range, and is a multiple of one coordinate of θ.
        self.constant = np.zeros(size, bool)
        #: The value of each parameter at which it drops out of the model.
        self.neutral = np.zeros(size)
        #: The matrix that takes θ to the reported parameters, except the variance components.
        self.transform = np.eye(size)
        for block in blocks:
            span = block.span
            if block.terms:
                self.transform[span, span] = block.terms.basis.to_reported()
            elif block.parameter:
                self.transform[span, span] = rate_unit if block.is_rate else 1.0
            if block.parameter and (block.is_epidemic or not block.terms):
                self.constant[span] = True
                self.lower[span] = block.parameter.lower
                self.upper[span] = block.parameter.upper
                self.neutral[span] = block.parameter.neutral
        #: The block whose coefficients all responses share, if there is one.
        self.shared = next((block for block in blocks if block.is_shared), None)
        if self.shared:
            span = self.shared.span
            self.transform[self.intercepts, span] = -self.shared_centre @ self.transform[span, span]
        for group, span in self.groups:
            self.lower[span], self.upper[span] = group.parameterisation.reported_range
        #: The function that gives the reported parameters, for θ along the last axis.
        self.reported = Reporting(
            self.transform, tuple((s, g.parameterisation) for g, s in self.groups)
        )

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def index(self) -> pd.Index:
        """The labels, for pandas."""
        return pd.Index(self.labels)

    @property
    def intercepts(self) -> list[int]:
        """Where each response's first coefficient stands."""
        return [b.span.start for b in self.blocks if b.parameter is None and not b.is_shared]

    @property
    def epidemic(self) -> list[Block]:
        """The blocks of the epidemic terms, in the order of `Family.epidemic`."""
        return [block for block in self.blocks if block.is_epidemic]

    @property
    def shared_centre(self) -> Array:
        """The means of the shared columns."""
        assert self.shared and isinstance(self.shared.terms, SharedTerms)
        return self.shared.terms.centre

    @cached_property
    def inverse(self) -> Array:
        """The inverse of `transform`."""
        return np.asarray(dtrtri(self.transform)[0])

    def working(self, params: Array) -> Array:
        """θ for reported parameters along the last axis: the inverse of `reported`."""
        theta = params @ self.inverse.T
        for group, span in self.groups:
            theta[..., span] = group.parameterisation.from_reported(params[..., span])
        return theta

    def jacobian(self, theta: Array) -> Array:
        """The derivatives of `reported` at θ, a row for each label."""
        jacobian = self.transform.copy() if self.groups else self.transform
        for group, span in self.groups:
            jacobian[span, span] = group.parameterisation.jacobian(theta[span])
        return jacobian

    def in_reported(self, theta: Array, value: Value) -> Value:
        """A function's derivatives in the reported parameters, from those in θ."""
        inverse, hessian = self.inverse.copy(), value.hessian.copy()
        for group, span in self.groups:
            parameterisation, own = group.parameterisation, theta[span]
            if ((own <= parameterisation.lower) | (own >= parameterisation.upper)).any():
                raise InputError(
                    f"There are no derivatives on a limit of the effects of {group.name}."
                )
            inverse[span, span] = np.linalg.inv(parameterisation.jacobian(own))
            gradient = value.gradient[span] @ inverse[span, span]
            hessian[span, span] -= gradient @ parameterisation.jacobian_derivatives(own)
        return Value(value.llf, value.gradient @ inverse, inverse.T @ hessian @ inverse)

    @cached_property
    def variables(self) -> dict[str, slice]:
        """ArviZ's variables, and where their labels stand."""
        found: dict[str, slice] = {}
        for block in self.blocks:
            first = found.get(block.variable, block.span).start
            found[block.variable] = slice(first, block.span.stop)
        for group, span in self.groups:
            own = spans(list(group.sizes.values()), span.start)
            found |= dict(zip(group.variables, own, strict=True))
        return found

    def coordinates(self, variable: str) -> list[str] | None:
        """What stands in brackets in a variable's labels, or None for a scalar."""
        labels = self.labels[self.variables[variable]]
        return None if labels == [variable] else [label[len(variable) + 1 : -1] for label in labels]

    def group_of(self, position: int) -> int | None:
        """Which grouping a parameter belongs to, if any."""
        owners = (j for j, (_, s) in enumerate(self.groups) if s.start <= position < s.stop)
        return next(owners, None)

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
        """A message if a reported parameter is outside its range, and otherwise None."""
        for j in np.flatnonzero((params < self.lower) | (params > self.upper)):
            extent = f"[{self.lower[j]:g}, {self.upper[j]:g}]"
            return f"{self.labels[j]} = {params[j]:.6g} is outside its range {extent}"
        for group, span in self.groups:
            if (
                np.linalg.eigvalsh(group.parameterisation.correlation_matrix(params[span]))[0]
                < -1e-9
            ):
                return f"the correlations of {group.name} cannot all hold at once"
        return None

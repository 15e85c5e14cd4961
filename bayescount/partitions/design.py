"""The design of a Dask table: a sample's design, and the objective of all partitions."""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular

from bayescount.design.building import restore_design
from bayescount.design.data.labels import unified
from bayescount.design.design import Columns, Design
from bayescount.design.equations import Equations
from bayescount.design.parameters.blocks import Block
from bayescount.design.rows import Rows
from bayescount.errors import InputError, NoPrediction
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.likelihood.totals import Totals, column_sums
from bayescount.numerics.objectives.partitioned import Partitioned
from bayescount.partitions.source import Source
from bayescount.support.compilation import Array
from bayescount.support.partitions import Partitions

_NOT_SAVED = "That needs the Dask table, which a saved fit does not hold. Make the Model again."


def design_on(sample: Design, rows: Rows) -> Design:
    """The design of one partition."""
    try:
        return sample.on_rows(rows.table, rows.weights)
    except NoPrediction as error:
        raise InputError(
            f"A term cannot be learned from a sample of this Dask table. {error}"
        ) from None


def _likelihood(sample: Design, rows: Rows) -> Likelihood:
    return design_on(sample, rows).likelihood


def _refuse_rows(self: Design) -> Any:
    raise InputError("That needs all rows in one process. Use a Model of data.compute().")


class PartitionedDesign(Design):
    """The design of a Dask table, with the parameters and terms of its sample's design.

    An attribute that would hold a value for each row raises `InputError`.
    """

    is_partitioned = True
    table = likelihood = weights = property(_refuse_rows)
    objective: Partitioned

    def __init__(self, sample: Design, source: Source | None, totals: Totals | None = None) -> None:
        """Give `totals` and no `source` for a design that is read from a file."""
        vars(self).update(vars(sample))
        self._sample = sample
        self.source = source
        self.has_rows = source is not None
        partitions = self.partitions().then(partial(_likelihood, sample)) if source else None
        if totals is None:
            assert partitions is not None
            totals = reduce(Totals.plus, partitions.held().gather(Totals.of, "The design"))
        self.totals = totals
        self.nobs = int(totals.weight if sample.weights.kind == "frequency" else totals.rows)
        self.objective = Partitioned(sample.likelihood, partitions, totals)
        #: Sums over all rows that have been found, by their purpose. They are saved with a fit.
        self.known_sums: dict[str, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"notes": self.notes, "known_sums": self.known_sums}
        return PartitionedDesign, (self._sample, self.source, self.totals), state

    @property
    def sample(self) -> Design:
        return self._sample

    def required_source(self) -> Source:
        """The Dask table. A design that was read from a file has none, and raises `InputError`."""
        if self.source is None:
            raise InputError(_NOT_SAVED)
        return self.source

    def partitions(self) -> Partitions:
        """Each partition's `Rows`."""
        return self.required_source().rows(self._sample.table.facts or {})

    def summed(
        self, function: Callable[[Likelihood], Any], purpose: str, keep: bool = False
    ) -> Any:
        if purpose in self.known_sums:
            return self.known_sums[purpose]
        total = np.sum(self.objective.gather(function, purpose.partition(" at ")[0]), axis=0)
        return self.known_sums.setdefault(purpose, total) if keep else total

    def columns_of(self, block: Block) -> Columns:
        """A block's columns, in a basis that is orthonormal over all rows.

        The sample's basis is nearly so, and a Cholesky factor of the cross-products corrects it.
        """
        (basis, _, centre), is_shared = self._sample.columns_of(block), block.is_shared
        sums = self.summed(column_sums, "The columns' products", keep=True) / self.totals.weight
        sums = sums / (self.family.responses if is_shared else 1)
        means, products = sums[0, block.span], sums[1:][block.span, block.span]
        shift = means * (basis.has_intercept or is_shared)
        shift[0] *= not basis.has_intercept
        products = products - np.outer(shift, shift)
        if basis.has_intercept:
            products[0, 1:] = products[1:, 0] = 0
        factor, to_raw = cholesky(products, lower=True), np.linalg.inv(basis.whitening)
        centre = centre + to_raw @ shift
        whole = basis._replace(
            centre=basis.centre if is_shared else centre,
            spread=np.linalg.norm(to_raw @ factor, axis=1),
            whitening=solve_triangular(factor, basis.whitening, lower=True),
        )
        return Columns(whole, solve_triangular(factor, means - shift, lower=True), centre)

    def variant(
        self, family: str, equations: Equations | None = None, rows: Array | None = None
    ) -> Design:
        """Another model of the same rows, which must keep the responses and the offsets."""
        equations = equations or self.equations
        is_alike = (
            list(equations.responses) == self.responses
            and equations.scales == self.equations.scales
        )
        if rows is not None or not is_alike:
            _refuse_rows(self)
        return PartitionedDesign(self._sample.variant(family, equations), self.source, self.totals)

    @cached_property
    def collected(self) -> tuple[Design, pd.DataFrame]:
        """The same model with all rows in this process, and its table."""
        source = self.required_source()
        frame = source.collected(self.totals.rows)
        frame = frame.assign(**{name: unified(frame[name]) for name in source.choice.columns})
        design = restore_design(source.choice.specification, frame, self.notes)
        if design.equations != self.equations:
            design = design.variant(self.family.name, self.equations)
        return design, frame

    def facts(self) -> dict[str, Any]:
        found = super().facts()
        if self.source:
            found["observations"] += f", in {self.source.frame.npartitions:,} partitions"
        return found

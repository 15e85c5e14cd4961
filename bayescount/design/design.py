"""A design: a model's equations applied to its rows."""

from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.assembly import assemble
from bayescount.design.blocks import arrange
from bayescount.design.equations import Equations
from bayescount.design.frames import as_new_rows
from bayescount.design.offsets import Offset
from bayescount.design.parameters import Parameters
from bayescount.design.rows import read_responses, weight_unit
from bayescount.design.specification import Specification
from bayescount.design.table import Table
from bayescount.design.terms import Terms
from bayescount.design.variables import Variable
from bayescount.errors import InputError, listing, unknown
from bayescount.numerics.likelihood import Likelihood
from bayescount.numerics.objective import Objective
from bayescount.numerics.plain import Plain
from bayescount.numerics.predictors import Predictors
from bayescount.support.compilation import Array
from bayescount.support.threads import one_thread_at_a_time


class Design:
    """Holds what the rows decided, the parameters that follow, and the objective to maximise."""

    def __init__(
        self, specification: Specification, equations: Equations, table: Table, weights: Array
    ) -> None:
        self.specification = specification
        self.equations = equations
        self.table = table
        self.given_weights = weights
        self.responses = list(equations.responses)
        #: Statements on the table and the formula, for every summary.
        self.notes: list[str] = []
        self.family, y = read_responses(table, self.responses, specification)
        #: How many observations each row stands for. A quasi family's weights are precisions.
        self.frequencies = np.ones(len(table)) if self.family.quasi else weights
        self.nobs = int(self.frequencies.sum())
        self.weight_unit = weight_unit(self.family, y, weights)

        share = weights / weights.sum()
        self.offsets = {scales: Offset(scales, table) for scales in equations.scales if scales}
        offsets = self._offsets_of(table)
        by_side = {
            right: Terms(right, table, specification.legacy_terms)
            for right in equations.right_sides
        }
        self.terms = list(by_side.values())
        raw = {terms: terms.learn(table, share) for terms in self.terms}
        blocks = arrange(
            self.family,
            {name: by_side[right] for name, right in equations.responses.items()},
            {name: by_side[right] for name, right in equations.others.items()},
        )
        self._rate_unit = _rate_unit(y, share, offsets[0])
        self._require_modest(sum(map(len, raw.values())), blocks[-1].span.stop)
        self.parameters = parameters = Parameters(blocks, self._rate_unit)
        self.likelihood = Likelihood(
            self.family,
            assemble(self.family, blocks, raw, offsets, self._rate_unit),
            y,
            weights * self.weight_unit,
            parameters.lower,
            parameters.upper,
            parameters.constant,
        )
        self.objective: Objective = Plain(self.likelihood)

    def _offsets_of(self, table: Table) -> list[Array | None]:
        """Each response's offset. Equal ones are the same array."""
        totals = {scales: offset(table) for scales, offset in self.offsets.items()}
        return [totals.get(scales) for scales in self.equations.scales]

    def _require_modest(self, columns: int, parameters: int) -> None:
        remedy = "Use fewer terms."
        limits.require_within(columns, limits.DESIGN_COLUMNS, "Design columns", remedy)
        limits.require_within(
            columns * len(self.table), limits.DESIGN_CELLS, "Design cells", remedy
        )
        if parameters > self.nobs:
            raise InputError(
                f"The model has more parameters ({parameters}) than rows ({self.nobs}). {remedy}"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.specification, self.equations, self.table, self.given_weights
        return Design, parts, {"notes": self.notes}

    @one_thread_at_a_time()
    def predictors(self, data: Any = None) -> tuple[Predictors, pd.Index]:
        """The design of new rows, or of the training rows, with their index."""
        if data is None:
            return self.likelihood.predictors, self.table.index
        frame = as_new_rows(data, self.equations.inputs)
        for name in self.equations.inputs:
            if name not in frame.columns and name not in self.equations.predictors:
                raise InputError(
                    f"The new rows need a column {name!r}, for their exposure or offset."
                )
        table = Table.select(frame, self.equations.inputs)
        table.require_complete("Fill it in, or remove the row, to predict.")
        raw = {terms: terms.columns(table) for terms in self.terms}
        blocks, offsets = self.parameters.blocks, self._offsets_of(table)
        return assemble(self.family, blocks, raw, offsets, self._rate_unit), table.index

    def variable(self, name: Any) -> Variable:
        """A predictor column: as categories, if any formula takes it so."""
        found = [terms.variables[str(name)] for terms in self.terms if str(name) in terms.variables]
        if not found:
            raise unknown("predictor", name, self.equations.predictors)
        return max(found, key=lambda variable: variable.levels is not None)

    def ordinal_values(self, codes: Array) -> Any:
        """Level codes as the values that the response column holds."""
        first = np.unique(self.likelihood.y[:, 0], return_index=True)[1]
        return self.table.columns[self.responses[0]].array.take(first[codes])

    @one_thread_at_a_time()
    def variant(self, family: str, equations: Equations | None = None) -> "Design":
        """Another model of the same rows."""
        rates = self.specification.rates if family == self.family.name else "component"
        specification = self.specification._replace(family=family, rates=rates)
        design = Design(specification, equations or self.equations, self.table, self.given_weights)
        design.notes = self.notes
        return design

    def outside(self, params: Array) -> str | None:
        """Why reported parameters are not in the parameter space, or None if they are."""
        if cause := self.parameters.out_of_range(params):
            return cause
        with np.errstate(all="ignore"):
            slack = self.objective.clearance(self.parameters.working(params))
        if self.family.constraint and slack < -1e-11:
            return f"some rows break the limit {self.family.constraint.text}"
        return None

    def facts(self) -> dict[str, Any]:
        """The head of every summary."""
        given = self.specification
        options = {
            "where . is": listing(given.dot, 30) if given.dot else None,
            "exposure": given.exposure,
            "offset": given.offset,
            "weights": given.weights,
        }
        return {
            "formula": "; ".join(given.formula),
            **{name: value for name, value in options.items() if value is not None},
            "variance": self.family.moments.formula.statement(),
            "observations": f"{self.nobs:,}",
        }


def _rate_unit(y: Array, share: Array, offset: Array | None) -> float:
    """A constant rate works in units of about the smallest mean count. A power of 2 is exact."""
    with np.errstate(divide="ignore"):
        log_unit = np.log(np.einsum("n,nr->r", share, y).min())
    log_unit -= 0 if offset is None else offset.mean()
    return float(2.0 ** np.clip(np.rint(log_unit / np.log(2)), -900, 900))

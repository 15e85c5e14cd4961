"""From formulas and a table to a likelihood, and between working and reported parameters."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.compilation import Array
from bayescount.design.equations import Equations
from bayescount.design.frames import as_new_rows
from bayescount.design.offsets import Offset
from bayescount.design.rows import count_responses
from bayescount.design.specification import Specification
from bayescount.design.table import Table
from bayescount.design.terms import Terms
from bayescount.design.variables import Variable
from bayescount.errors import InputError, listing, printable, unknown
from bayescount.families import get_family
from bayescount.families.base import Parameter
from bayescount.likelihood import Likelihood, Value
from bayescount.predictors import IDENTITY, LINK_CODES, LOG, Predictors
from bayescount.threads import one_thread_at_a_time


class Block(NamedTuple):
    """The reported parameters behind one kernel argument."""

    #: ArviZ's variable name: beta_hiv, logit_omega or tau.
    name: str
    slot: int
    #: Where its parameters stand among the labels.
    span: slice
    #: None for a constant.
    terms: Terms | None
    #: None for a response.
    parameter: Parameter | None

    @property
    def labels(self) -> list[str]:
        """Its parameters' labels."""
        return (
            [f"{self.name}[{printable(t)}]" for t in self.terms.names]
            if self.terms
            else [self.name]
        )


class Design:
    """A specification applied to a table."""

    def __init__(
        self, specification: Specification, equations: Equations, table: Table, weights: Array
    ) -> None:
        self.specification = specification
        self.equations = equations
        self.table = table
        self.given_weights = weights
        self.family = get_family(specification.family, specification.rates)
        self.responses = list(equations.responses)
        self.predictor_names = equations.predictors
        self.notes: list[str] = []
        #: How many observations each row stands for. A quasi family's weights are precisions.
        self.frequencies = np.ones(len(table)) if self.family.quasi else weights
        self.nobs = int(self.frequencies.sum())
        y = self._read_responses()

        self.offsets = {scales: Offset(scales, table) for scales in equations.scales if scales}
        legacy, share = specification.legacy_terms, weights / weights.sum()
        terms = {right: Terms(right, table, legacy) for right in equations.right_sides}
        self.terms = list(terms.values())
        raw = {each: each.learn(table, share) for each in self.terms}
        self.blocks = self._arrange(
            [terms[right] for right in equations.responses.values()],
            {name: terms[right] for name, right in equations.others.items()},
        )
        self.labels = [label for block in self.blocks for label in block.labels]
        self._require_estimable(sum(map(len, raw.values())))
        self._rate_unit = 1.0
        self.weight_unit = self._weight_unit(y)
        self.likelihood = self._likelihood(raw, y, weights * self.weight_unit)

    def _weight_unit(self, y: Array) -> float:
        """A quasi fit's weights are scaled so that its outcomes have the size of counts.

        Its estimates do not change, and the search's tolerances keep their meaning.
        """
        if not self.family.quasi:
            return 1.0
        totals = self.given_weights * y[:, 0]
        return float(1 / max(totals[totals > 0].min(), totals.max() / 1e6))

    def _read_responses(self) -> Array:
        if self.family.ordinal:
            codes, levels = self.table.ordinal(self.responses[0])
            self.family = get_family(self.family.name, levels=levels)
            return codes[:, None]
        return count_responses(self.table, self.responses, self.family)

    def _arrange(self, responses: list[Terms], others: dict[str, Terms]) -> list[Block]:
        family = self.family
        # netCDF reserves the slash in variable names.
        parts: list[tuple[str, int, Terms | None, Parameter | None]] = [
            (printable(f"beta_{name}").replace("/", "_"), slot, responses[slot], None)
            for slot, name in enumerate(self.responses)
        ]
        for k in np.roll(np.arange(len(family.parameters)), family.leading):
            parameter = family.parameters[k]
            terms = others.get(parameter.name)
            name = f"{parameter.link}_{parameter.name}" if terms else parameter.name
            parts.append((name, family.responses + int(k), terms, parameter))
        blocks, first = [], 0
        for name, slot, terms, owner in parts:
            size = len(terms.names) if terms else 1
            blocks.append(Block(name, slot, slice(first, first + size), terms, owner))
            first += size
        return blocks

    def _require_estimable(self, columns: int) -> None:
        remedy = "Use fewer terms."
        limits.require_within(columns, limits.DESIGN_COLUMNS, "Design columns", remedy)
        limits.require_within(
            columns * len(self.table), limits.DESIGN_CELLS, "Design cells", remedy
        )
        if len(self.labels) > self.nobs:
            raise InputError(
                f"The model has more parameters ({len(self.labels)}) than rows ({self.nobs}). "
                + remedy
            )
        repeated = [label for label, count in Counter(self.labels).items() if count > 1]
        if repeated:
            raise InputError(f"Two parameters would be named {listing(repeated)}. Rename a column.")

    def _likelihood(self, raw: dict[Terms, list[Array]], y: Array, weights: Array) -> Likelihood:
        share = weights / weights.sum()
        if any(parameter.is_rate for parameter in self.family.parameters):
            # A constant rate works in units of about the smaller mean count. A power of 2 is exact.
            log_unit = np.log(np.einsum("n,nr->r", share, y).min())
            if scales := self.equations.scales[0]:
                log_unit -= self.offsets[scales](self.table).mean()
            self._rate_unit = 2.0 ** np.clip(np.rint(log_unit / np.log(2)), -900, 900)
        predictors = self._assemble(self.table, raw)
        size = len(self.labels)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        constant, self.transform = np.zeros(size, bool), np.eye(size)
        for block in self.blocks:
            if block.terms:
                self.transform[block.span, block.span] = block.terms.basis.to_reported()
            elif block.parameter:
                constant[block.span] = True
                lower[block.span], upper[block.span] = block.parameter.lower, block.parameter.upper
                if block.parameter.is_rate:
                    self.transform[block.span, block.span] = self._rate_unit
        return Likelihood(self.family, predictors, y, weights, lower, upper, constant)

    def _assemble(self, table: Table, raw: dict[Terms, list[Array]]) -> Predictors:
        """Stack working columns and offsets."""
        stack: list[Array] = [np.broadcast_to(1.0, len(table))]
        first, offsets = {}, {}
        for terms, columns in raw.items():
            first[terms] = len(stack)
            stack += columns
        for scales, total in self.offsets.items():
            offsets[scales] = len(stack)
            stack.append(total(table))
        layout, slots = [], np.full((self.family.size, 2), (IDENTITY, -1))
        for block in self.blocks:
            parameter = block.parameter
            scaled = parameter is None or parameter.is_rate
            scales = self.equations.scales[0 if parameter else block.slot]
            offset = offsets.get(scales, -1) if scaled else -1
            if block.terms:
                link = IDENTITY if self.family.takes_predictor else LOG
                slots[block.slot] = LINK_CODES[str(parameter.link)] if parameter else link, offset
                layout += [(block.slot, first[block.terms] + j) for j in range(len(block.labels))]
            else:
                layout.append((block.slot, len(stack) if scaled else 0))
                if scaled:
                    with np.errstate(over="ignore"):
                        exposure = np.exp(stack[offset]) if offset >= 0 else stack[0]
                    stack.append(self._rate_unit * exposure)
        matrix = np.array(stack)
        for terms, start in first.items():
            terms.basis.fill(raw[terms], matrix[start : start + len(terms.names)])
        return Predictors(matrix, np.array(layout, np.int64), slots.astype(np.int64))

    @one_thread_at_a_time()
    def predictors(self, data: Any = None) -> tuple[Predictors, pd.Index]:
        """The design of new rows, or of the training rows, with their index."""
        if data is None:
            return self.likelihood.predictors, self.table.index
        needed = self.equations.inputs
        frame = as_new_rows(data, needed)
        for name in needed:
            if name not in frame.columns and name not in self.predictor_names:
                raise InputError(
                    f"The new rows need a column {name!r}, for their exposure or offset."
                )
        table = Table.select(frame, needed)
        table.require_complete("Fill it in, or remove the row, to predict.")
        return self._assemble(table, {t: t.columns(table) for t in self.terms}), table.index

    @cached_property
    def variables(self) -> dict[str, slice]:
        """ArviZ's variables, and where their labels stand. The cuts together make one."""
        spans: dict[str, slice] = {}
        for block in self.blocks:
            name = block.name if block.terms else block.name.partition("[")[0]
            spans[name] = slice(spans.get(name, block.span).start, block.span.stop)
        return spans

    def coordinates(self, variable: str) -> list[str] | None:
        """What stands in brackets in a variable's labels, or None for a scalar."""
        labels = self.labels[self.variables[variable]]
        return None if labels == [variable] else [label[len(variable) + 1 : -1] for label in labels]

    def variable(self, name: Any) -> Variable:
        """A predictor column: as categories, if any formula takes it so."""
        found = [t.variables[str(name)] for t in self.terms if str(name) in t.variables]
        if not found:
            raise unknown("predictor", name, self.predictor_names)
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

    def intercepts_only(self) -> "Design":
        """The null model: the same rows and offsets, and every parameter a constant."""
        return self.variant(self.family.name, self.equations.intercepts_only())

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.specification, self.equations, self.table, self.given_weights
        return Design, parts, {"notes": self.notes}

    @cached_property
    def inverse(self) -> Array:
        """The matrix that takes reported parameters to working ones."""
        return np.triu(np.linalg.inv(self.transform))

    def reported_value(self, params: Array) -> Value:
        """The log-likelihood and its derivatives in the reported parameters."""
        llf, gradient, hessian = self.likelihood(self.inverse @ params)
        with np.errstate(invalid="ignore", over="ignore"):
            return Value(llf, gradient @ self.inverse, self.inverse.T @ hessian @ self.inverse)

    def outside(self, params: Array) -> str | None:
        """Why reported parameters are not in the parameter space, or None if they are."""
        for block in self.blocks:
            value, parameter = params[block.span.start], block.parameter
            if parameter and not block.terms and not parameter.lower <= value <= parameter.upper:
                extent = f"[{parameter.lower:g}, {parameter.upper:g}]"
                return f"{block.name} = {value:.6g} is outside its range {extent}"
        with np.errstate(all="ignore"):
            slack = self.likelihood.clearance(self.inverse @ params)
        if self.family.constraint and slack < -1e-11:
            return f"some rows break the limit {self.family.constraint.text}"
        return None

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
            positions = {self.position(label): value for label, value in given.items()}
            if fallback is None and len(positions) < len(self.labels):
                absent = listing(label for label in self.labels if label not in given)
                raise InputError(f"No value is given for {absent}.")
            base = np.zeros(len(self.labels)) if fallback is None else fallback
            given = [positions.get(j, value) for j, value in enumerate(base)]
        try:
            values = np.array(given, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != (len(self.labels),) or not np.isfinite(values).all():
            raise InputError(f"Give {len(self.labels)} finite numbers, for {listing(self.labels)}.")
        return values

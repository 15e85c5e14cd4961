"""The prior of a whole model.

It is a product of scalar priors on *prior coordinates*, a linear map of the reported parameters
with determinant 1. A parameter with a prior of the caller's is its own coordinate. By default, an
intercept is taken at the predictors' means, a slope given the later ones, and a cut as its distance
from the one below.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayescount.bayes.priors.defaults import Scheme, default_prior
from bayescount.bayes.priors.scalar import FLAT, Prior, from_pymc
from bayescount.design.blocks import Block
from bayescount.design.design import Design
from bayescount.errors import InputError, unknown
from bayescount.support.compilation import Array


class PriorChoice(NamedTuple):
    """What the caller asked for: priors by label, and the defaults for the rest."""

    custom: dict[str, Prior]
    scheme: Scheme = "invariant"
    #: From a saved file: every coordinate's prior and the coordinates' matrix, as they were used.
    recorded: tuple[list[Prior], Array] | None = None


def choose_priors(design: Design, priors: Any) -> PriorChoice:
    """Read `Model`'s argument ``priors``."""
    if priors is None:
        return PriorChoice({})
    design.family.require_distribution("A prior")
    if isinstance(priors, str) and priors == "flat":
        return PriorChoice(dict.fromkeys(design.parameters.labels, FLAT))
    if isinstance(priors, str) and priors == "independent":
        return PriorChoice({}, "independent")
    if not isinstance(priors, Mapping):
        raise InputError(
            f"priors must be None, 'independent', 'flat' or a mapping by name, not {priors!r}."
        )
    groups = {
        name: design.parameters.labels[span] for name, span in design.parameters.variables.items()
    }
    groups |= {label: [label] for label in design.parameters.labels}
    custom: dict[str, Prior] = {}
    blocks_first = sorted(priors, key=lambda name: name in design.parameters.labels)
    for key in blocks_first:
        if key not in groups:
            raise unknown("parameter in priors", key, groups)
        custom |= dict(zip(groups[key], from_pymc(key, priors[key], len(groups[key])), strict=True))
    for label, prior in custom.items():
        at, parameters = design.parameters.position(label), design.parameters
        if prior.upper <= parameters.lower[at] or prior.lower >= parameters.upper[at]:
            raise InputError(f"The prior {prior} puts no mass within the range of {label}.")
    return PriorChoice(custom)


def _inverse(matrix: Array) -> Array:
    """Invert the coordinates' matrix, which is triangular in some order, without pivoting.

    Its entries can span many powers of ten, which would cost a general solver its precision.
    """
    remaining, order = np.ones(len(matrix), bool), []
    involves = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
    waiting_for = involves.sum(axis=1)
    while remaining.any():
        ready = np.flatnonzero(remaining & (waiting_for == 0))
        if not ready.size:
            raise ValueError("the priors' coordinates are not triangular")
        order += ready.tolist()
        remaining[ready] = False
        waiting_for -= involves[:, ready].sum(axis=1)
    square, inverse = np.ix_(order, order), np.empty_like(matrix)
    inverse[square] = solve_triangular(matrix[square], np.eye(len(matrix)), lower=True)
    return inverse


class Priors:
    """Every parameter's prior: the caller's where given, and the default elsewhere."""

    def __init__(self, design: Design, choice: PriorChoice) -> None:
        design.family.require_distribution("A Bayesian fit")
        self.design = design
        self.is_custom = np.array([label in choice.custom for label in design.parameters.labels])
        self.defaults: list[Prior] = []
        #: Takes reported parameters to prior coordinates.
        self.matrix = np.eye(len(design.parameters))
        for block in design.parameters.blocks:
            default = default_prior(design, block, choice.scheme, self.is_custom[block.span])
            self.defaults += default.priors
            self.matrix[block.span, block.span] = default.matrix
            is_later_cut = design.family.ordinal and block.slot > 1
            if is_later_cut and not self.is_custom[block.span.start]:
                self.matrix[block.span.start, block.span.start - 1] = -1
        self.priors = list(map(choice.custom.get, design.parameters.labels, self.defaults))
        if choice.recorded:
            self.priors, self.matrix = choice.recorded
        self.inverse = _inverse(self.matrix)
        #: Takes θ to prior coordinates, and how far each moves for a step of 1 in θ.
        self.from_working = self.matrix @ design.parameters.transform
        self.units = np.linalg.norm(self.from_working, axis=1)
        #: The range of each parameter, and within it the support of each coordinate's prior.
        self.range_lower = design.parameters.lower
        self.range_upper = design.parameters.upper
        self.lower = np.maximum([prior.lower for prior in self.priors], self.range_lower)
        self.upper = np.minimum([prior.upper for prior in self.priors], self.range_upper)

    def is_cut(self, position: int) -> bool:
        """Whether a parameter's range is narrower than its prior's support. Excluding 1 is not."""
        prior = self.priors[position]
        return bool(self.lower[position] > prior.lower or self.upper[position] < prior.upper - 1e-3)

    def is_capped(self, block: Block) -> bool:
        """Whether a block's intercept can be sampled so as to keep the family's constraint."""
        constraint, first = self.design.family.constraint, block.span.start
        return bool(
            constraint
            and block.slot == self.design.family.slot(constraint.parameter)
            and block.terms
            and block.terms.has_intercept
            and np.isinf([self.lower[first], self.upper[first]]).all()
        )

    @property
    def flat(self) -> list[str]:
        """The labels whose priors are flat."""
        return [
            label
            for label, p in zip(self.design.parameters.labels, self.priors, strict=True)
            if p.name == FLAT.name
        ]

    def descriptions(self) -> list[str]:
        """Each prior in words."""
        texts = []
        for block in self.design.parameters.blocks:
            for j in range(block.span.start, block.span.stop):
                within = f" within [{self.lower[j]:.4g}, {self.upper[j]:.4g}]"
                texts.append(self._describe(block, j) + within * self.is_cut(j))
        return texts

    def _describe(self, block: Block, position: int) -> str:
        prior, is_alone = self.priors[position], np.count_nonzero(self.matrix[position]) == 1
        if not block.terms:
            return str(prior) if is_alone else f"{prior} above the cut before"
        first = block.span.start + block.terms.has_intercept
        if position < first:
            return str(prior) if is_alone else f"{prior} at the predictors' means"
        slopes = np.arange(first, block.span.stop)
        defaults = slopes[~self.is_custom[slopes]]
        is_tied = np.count_nonzero(self.matrix[slopes, position]) > 1 or not is_alone
        if self.is_custom[position] or not is_tied:
            return str(prior)
        centres, scales = np.transpose([self.priors[j].arguments for j in defaults])
        row = self.inverse[position, defaults]
        marginal = Prior("Normal", (row @ centres + 0.0, float(np.linalg.norm(row * scales))))
        if len(defaults) < len(slopes):
            return f"{marginal} if the slopes with priors of yours are 0"
        return f"{marginal}, jointly with the other slopes"

    def marginal(self, position: int, generator: np.random.Generator, size: int) -> Array | None:
        """Draws of one reported parameter, ignoring row-wise limits; None if its prior is flat."""
        row = self.inverse[position]
        total, allowed = np.zeros(size), np.ones(size, bool)
        for j in np.flatnonzero(row):
            if self.priors[j].name == FLAT.name:
                return None
            values = self.priors[j].draw(generator, size)
            allowed &= (values >= self.lower[j]) & (values <= self.upper[j])
            total += row[j] * values
        return total[allowed]

    def _allowed(self, coordinates: Array) -> Array:
        """The draws (size, k) that are in the parameter space, as reported parameters."""
        design = self.design
        within = ((coordinates >= self.lower) & (coordinates <= self.upper)).all(axis=1)
        params = coordinates[within] @ self.inverse.T
        if design.family.ordinal:
            cuts = params[:, design.parameters.constant]
            params = params[(np.diff(cuts) > 0).all(axis=1)]
        if design.family.constraint:
            params = params[np.array([design.outside(row) is None for row in params], bool)]
        return params

    def draw(self, generator: np.random.Generator, size: int) -> Array | None:
        """(size, k) reported parameters from the prior cut to the parameter space, if any exist."""
        if self.flat:
            return None
        kept: list[Array] = []
        for _ in range(100):
            columns = [prior.draw(generator, size) for prior in self.priors]
            kept += list(self._allowed(np.column_stack(columns)))
            if len(kept) >= size:
                break
        return np.array(kept[:size]) if kept else None

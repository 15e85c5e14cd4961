"""The prior of a whole model.

It is a product of scalar priors on *prior coordinates*, a linear map of the reported parameters
with determinant 1. A parameter with a prior of the caller's is its own coordinate. By default, an
intercept is taken at the predictors' means, a slope given the later ones, and a cut as its distance
from the one below.

The parameters of a grouping are no linear map of theirs, which are the SDs and partial correlations
of the effects of orthogonal columns. For a lone effect, or two intercepts, both are the same.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayescount.bayes.priors.defaults import Scheme, default_prior, group_priors
from bayescount.bayes.priors.scalar import FLAT, Prior, from_pymc
from bayescount.design.blocks import Block
from bayescount.design.design import Design
from bayescount.design.parameters import GroupBlock
from bayescount.errors import InputError, unknown
from bayescount.support.compilation import Array


class PriorChoice(NamedTuple):
    """What the caller asked for: priors by label, and the defaults for the rest."""

    custom: dict[str, Prior]
    scheme: Scheme = "invariant"
    #: From a saved file: every coordinate's prior and the coordinates' matrix, as they were used.
    recorded: tuple[list[Prior], Array] | None = None


def _for_groups(design: Design, custom: dict[str, Prior]) -> dict[str, Prior]:
    """The default prior of correlations is flat already, and is the only one for several."""
    kept = dict(custom)
    for group in design.groups:
        blocks = group.chart.blocks
        for label, effect in zip(group.labels[len(blocks) :], group.chart.pairs[0], strict=True):
            if kept.get(label) == FLAT:
                del kept[label]
            elif label in kept and (blocks == blocks[effect]).sum() > 2:
                raise InputError(
                    f"{label} is among three or more correlated effects, whose correlations limit "
                    "one another, so it cannot have a prior of its own."
                )
    return kept


def has_group_priors(priors: Any) -> bool:
    """Whether `Model`'s argument ``priors`` names an SD or a correlation of group effects."""
    return isinstance(priors, Mapping) and any(str(k).startswith(("sd_", "cor_")) for k in priors)


def choose_priors(design: Design, priors: Any) -> PriorChoice:
    """Read `Model`'s argument ``priors``."""
    if priors is None:
        return PriorChoice({})
    design.family.require_distribution("A prior")
    if isinstance(priors, str) and priors == "flat":
        return PriorChoice(_for_groups(design, dict.fromkeys(design.parameters.labels, FLAT)))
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
    return PriorChoice(_for_groups(design, custom))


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
        if shared := design.parameters.shared:  # an intercept is taken at their means too
            defaults = [j for j in design.parameters.intercepts if not self.is_custom[j]]
            self.matrix[defaults, shared.span] = design.parameters.shared_centre
        #: Which coordinates are partial correlations: in θ they are angles.
        self.is_angle = np.zeros(len(design.parameters), bool)
        for group, span in design.parameters.groups:
            self.defaults += group_priors(group.chart)
            self.is_angle[span] = group.chart.is_angle
        self.priors = list(map(choice.custom.get, design.parameters.labels, self.defaults))
        if choice.recorded:
            self.priors, self.matrix = choice.recorded
        self.inverse = _inverse(self.matrix)
        #: Takes θ to prior coordinates or their angles, and how far each moves for a step of 1.
        self.from_working = self.matrix @ design.parameters.transform
        for group, span in design.parameters.groups:
            own = np.arange(span.start, span.start + group.chart.effects)
            self.from_working[own, own] = group.chart.basis.diagonal()
        self.units = np.linalg.norm(self.from_working, axis=1)
        #: The range of each parameter, and within it the support of each coordinate's prior.
        self.range_lower = design.parameters.lower
        self.range_upper = design.parameters.upper
        self.lower = np.maximum([prior.lower for prior in self.priors], self.range_lower)
        self.upper = np.minimum([prior.upper for prior in self.priors], self.range_upper)

    def coordinates(self, theta: Array) -> Array:
        """The prior coordinates, for θ along the last axis."""
        linear = theta @ self.from_working.T
        return np.where(self.is_angle, np.sin(linear), linear)

    def as_angles(self, coordinates: Array) -> Array:
        """Prior coordinates, with angles in place of the partial correlations."""
        return np.where(self.is_angle, np.arcsin(np.clip(coordinates, -1, 1)), coordinates)

    def reported(self, coordinates: Array) -> Array:
        """The reported parameters, for prior coordinates along the last axis."""
        return self.with_reported_groups(coordinates @ self.inverse.T)

    def with_reported_groups(self, values: Array) -> Array:
        """The same, from the values of the PyMC model's free variables."""
        params = values.copy()
        for group, span in self.design.parameters.groups:
            params[..., span] = group.chart.reported(
                (self.as_angles(values) / self.units)[..., span]
            )
        return params

    @cached_property
    def free_names(self) -> dict[str, str]:
        """The PyMC model's own variables, for those reported ones that only follow from them."""
        names = {}
        for group in self.design.groups:
            is_rotated = np.triu(group.chart.basis, 1).any()
            if is_rotated:
                names[group.variable("sd")] = group.variable("orthogonal_sd")
            if is_rotated or np.bincount(group.chart.blocks).max() > 2:
                names[group.variable("cor")] = group.variable("partial_cor")
        return names

    def is_cut(self, position: int) -> bool:
        """Whether a parameter's range is narrower than its prior's support. Excluding 1 is not."""
        prior = self.priors[position]
        return bool(self.lower[position] > prior.lower or self.upper[position] < prior.upper - 1e-3)

    def is_capped(self, block: Block) -> bool:
        """Whether a block's intercept can be sampled so as to keep the family's constraint."""
        first = block.span.start
        sides = [each.side for each in self.design.family.constraints_on(block.slot)]
        return bool(
            sides
            and (block.link, *sides) != ("log", -1)  # such a limit is negative, and always kept
            and block.terms
            and block.terms.has_intercept
            and np.isinf([self.lower[first], self.upper[first]]).all()
        )

    @cached_property
    def to_sampled(self) -> Array:
        """Takes prior coordinates to those that each block has alone, in which NUTS moves."""
        if (shared := self.design.parameters.shared) is None:
            return np.eye(len(self.matrix))
        alone = self.matrix.copy()
        alone[: shared.span.start, shared.span] = 0
        return np.asarray(alone @ self.inverse)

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
        parameters = self.design.parameters
        texts = [
            self._describe(block, j)
            for block in parameters.blocks
            for j in range(block.span.start, block.span.stop)
        ]
        for group, span in parameters.groups:
            where = ", with the columns centred" * (group.variable("sd") in self.free_names)
            texts += [f"{prior}{where}" for prior in self.priors[span]]
        return [
            text + f" within [{self.lower[j]:.4g}, {self.upper[j]:.4g}]" * self.is_cut(j)
            for j, text in enumerate(texts)
        ]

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
        row, parameters = self.inverse[position], self.design.parameters
        if (owner := parameters.group_of(position)) is not None:
            return self._group_marginal(parameters.groups[owner], position, generator, size)
        total, allowed = np.zeros(size), np.ones(size, bool)
        for j in np.flatnonzero(row):
            if self.priors[j].name == FLAT.name:
                return None
            values = self.priors[j].draw(generator, size)
            allowed &= (values >= self.lower[j]) & (values <= self.upper[j])
            total += row[j] * values
        return total[allowed]

    def _group_marginal(
        self, block: GroupBlock, position: int, generator: np.random.Generator, size: int
    ) -> Array | None:
        group, span = block
        if any(prior.name == FLAT.name for prior in self.priors[span]):
            return None
        values = np.column_stack([prior.draw(generator, size) for prior in self.priors[span]])
        values = values[((values >= self.lower[span]) & (values <= self.upper[span])).all(axis=1)]
        values[:, group.chart.is_angle] = np.arcsin(values[:, group.chart.is_angle])
        return group.chart.reported(values / self.units[span])[:, position - span.start]

    def _allowed(self, coordinates: Array) -> Array:
        """The draws (size, k) that are in the parameter space, as reported parameters."""
        design = self.design
        within = ((coordinates >= self.lower) & (coordinates <= self.upper)).all(axis=1)
        params = self.reported(coordinates[within])
        if design.family.ordinal:
            cuts = params[:, design.parameters.constant]
            params = params[(np.diff(cuts) > 0).all(axis=1)]
        if design.family.constraints:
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

"""The prior of a whole model.

It is a product of scalar priors on *prior coordinates*, a linear transformation of the reported
parameters with determinant 1. A parameter with a prior of the caller's is its own coordinate. By
default, an intercept is taken at the predictors' means, a slope given the later ones, and a cut as
its distance from the one below.

The variance components of a latent term are the exception. Their prior coordinates are the SDs and
partial correlations of the effects of orthogonal columns, and the reported parameters are not
linear in those. For a lone effect, or two intercepts, the two sets are the same.

Under ``priors="shrinkage"``, the slopes' normal priors are the slabs of a `Horseshoe`.
"""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from bayescount.bayes.priors.choice import PriorChoice
from bayescount.bayes.priors.defaults import default_prior, latent_term_priors
from bayescount.bayes.priors.horseshoe import Horseshoe, shrunk_positions
from bayescount.bayes.priors.scalar import FLAT, Prior
from bayescount.design.design import Design
from bayescount.design.parameters.blocks import Block
from bayescount.errors import InputError, listing
from bayescount.latent.angles import from_angle, to_angle
from bayescount.support.compilation import Array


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
            is_later_cut = design.response_type.is_ordinal and block.linear_predictor > 1
            if is_later_cut and not self.is_custom[block.span.start]:
                self.matrix[block.span.start, block.span.start - 1] = -1
        if (
            shared := design.parameters.shared
        ):  # an intercept is taken at the shared columns' means too
            defaults = [j for j in design.parameters.intercepts if not self.is_custom[j]]
            self.matrix[defaults, shared.span] = design.columns_of(shared).centre
        #: Which coordinates are angles in θ: partial correlations, and a structure's parameters.
        self.is_angle = np.zeros(len(design.parameters), bool)
        for group, span in design.parameters.groups:
            self.defaults += latent_term_priors(group.parameterisation)
            self.is_angle[span] = group.parameterisation.is_angle
        self.priors = list(map(choice.custom.get, design.parameters.labels, self.defaults))
        if choice.recorded:
            self.priors, self.matrix = choice.recorded
        self.inverse = _inverse(self.matrix)
        #: Takes θ to prior coordinates or their angles.
        self.from_working = self.matrix @ design.parameters.transform
        for group, span in design.parameters.groups:
            own = np.arange(span.start, span.start + group.parameterisation.effects)
            self.from_working[own, own] = group.parameterisation.basis.diagonal()
        #: How far each prior coordinate moves for a step of 1 in θ.
        self.units = np.linalg.norm(self.from_working, axis=1)
        #: The range of each parameter.
        self.range_lower = design.parameters.lower
        self.range_upper = design.parameters.upper
        #: The range of each coordinate that is an angle in θ, and (-1, 1) for the others.
        self.angle_ends = (
            np.where(self.is_angle, self.range_lower, -1),
            np.where(self.is_angle, self.range_upper, 1),
        )
        #: The support of each coordinate's prior, within its parameter's range.
        self.lower = np.maximum([prior.lower for prior in self.priors], self.range_lower)
        self.upper = np.minimum([prior.upper for prior in self.priors], self.range_upper)
        self.horseshoe = self._horseshoe() if choice.scheme == "shrinkage" else None

    def _horseshoe(self) -> Horseshoe | None:
        positions = shrunk_positions(self.design)
        slabs = np.array([self.priors[j].arguments[1] for j in positions])
        return Horseshoe(positions, slabs, self.design.nobs**-0.5) if len(positions) else None

    def coordinates(self, theta: Array) -> Array:
        """The prior coordinates, for θ along the last axis."""
        linear = theta @ self.from_working.T
        return np.where(self.is_angle, from_angle(linear, *self.angle_ends), linear)

    def as_angles(self, coordinates: Array) -> Array:
        """Prior coordinates, with angles in place of those that stand for one."""
        return np.where(self.is_angle, to_angle(coordinates, *self.angle_ends), coordinates)

    def angle_derivatives(self, linear: Array) -> Array:
        """The derivatives of `coordinates` in `from_working` @ θ."""
        lower, upper = self.angle_ends
        return np.where(self.is_angle, (upper - lower) / 2 * np.cos(linear), 1)

    def reported(self, coordinates: Array) -> Array:
        """The reported parameters, for prior coordinates along the last axis."""
        return self.with_reported_groups(coordinates @ self.inverse.T)

    def with_reported_groups(self, values: Array) -> Array:
        """The reported parameters, from the values of the PyMC model's free variables."""
        params = values.copy()
        for group, span in self.design.parameters.groups:
            params[..., span] = group.parameterisation.reported(
                (self.as_angles(values) / self.units)[..., span]
            )
        return params

    @cached_property
    def free_names(self) -> dict[str, str]:
        """For each reported variable that is derived in the PyMC model, its free variable."""
        names = {}
        for group in self.design.groups:
            is_rotated = np.triu(group.parameterisation.basis, 1).any()
            if is_rotated:
                names[group.variable("sd")] = group.variable("orthogonal_sd")
            if is_rotated or np.bincount(group.parameterisation.blocks).max() > 2:
                names[group.variable("cor")] = group.variable("partial_cor")
        return names

    def is_truncated(self, position: int) -> bool:
        """Whether a parameter's range truncates its prior.

        A range that only leaves out an upper end, such as a probability of 1, does not count.
        """
        prior = self.priors[position]
        return bool(self.lower[position] > prior.lower or self.upper[position] < prior.upper - 1e-3)

    def is_capped(self, block: Block) -> bool:
        """Whether a block's intercept can be sampled so as to keep the family's constraint."""
        first = block.span.start
        sides = [each.side for each in self.design.family.constraints_on(block.linear_predictor)]
        return bool(
            sides
            and (block.link, *sides) != ("log", -1)  # such a bound is negative, and always kept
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

    def require_proper(self, what: str) -> None:
        """Refuse flat priors."""
        if self.flat:
            raise InputError(
                f"{what} needs proper priors, and those of {listing(self.flat, 4)} are flat. Use "
                "the default priors, or give priors of your own."
            )

    def widened(self, factor: float) -> "Priors":
        """A copy with every prior's scale multiplied by a factor, where it has a scale."""
        other = copy(self)
        other.priors = [prior.widened(factor) for prior in self.priors]
        other.horseshoe = self.horseshoe and other._horseshoe()  # noqa: SLF001
        return other

    def on(self, design: Design) -> "Priors":
        """A copy with these priors unchanged, for other counts or weights in the same rows."""
        other = copy(self)
        other.design = design
        return other

    def without_horseshoe(self) -> "Priors":
        """A copy in which the slopes have only their slabs for priors."""
        other = copy(self)
        other.horseshoe = None
        return other

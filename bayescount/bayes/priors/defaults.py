"""The default priors. docs/priors.md states them.

Each is a scalar prior on a *prior coordinate*: a parameter, plus multiples of others in its block.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayescount.bayes.priors.horseshoe import is_shrinkable
from bayescount.bayes.priors.scalar import LKJ, Prior
from bayescount.design.design import Design
from bayescount.design.parameters.blocks import Block
from bayescount.families.base import BELOW_ONE
from bayescount.families.ordered import LATENT
from bayescount.latent.ar1 import AUTOCORRELATION
from bayescount.latent.covariance import CovarianceParameterisation
from bayescount.support.compilation import Array

#: "independent" is what saved files of format 1 were made under.
Scheme = Literal["invariant", "independent", "shrinkage"]

#: Priors of constants, by `Parameter.prior`. None has an infinite density at 0, which would pin
#: every MAP there.
_CONSTANTS = {
    "dispersion": Prior("HalfCauchy", (1.0,), 0),
    "delta": Prior("Beta", (1.0, 2.0), 0, 1),
    "signed_delta": Prior("Normal", (0.0, 0.5)),
    "probability": Prior("Beta", (1.0, 1.0), 0, 1),
    "cut": Prior("HalfNormal", (0.0, 2.5), 0),
    "logit_cut": Prior("HalfNormal", (0.0, 4.0), 0),
    "signed_dispersion": Prior("Cauchy", (0.0, 1.0)),
    "power": Prior("Normal", (1.5, 1.0)),
    "correlation": Prior("Uniform", (-BELOW_ONE, BELOW_ONE), -BELOW_ONE, BELOW_ONE),
    "autocorrelation": Prior("Uniform", AUTOCORRELATION.bounds, *AUTOCORRELATION.bounds),
    "association": Prior("Cauchy", (0.0, 5.0)),
}
_INDEPENDENT_CONSTANTS = _CONSTANTS | {"dispersion": Prior("Exponential", (1.0,), 0)}


class Spreads(NamedTuple):
    """Standard deviations on a link's scale: of the overall level, and of a slope per SD."""

    level: float
    slope: float


_SPREADS = {"log": Spreads(2.5, 1.0), "logit": Spreads(1.5, 1.0), "atanh": Spreads(1.0, 0.25)}
#: A formula with the identity link takes its spreads by `Parameter.prior`.
_SPREADS |= {"association": Spreads(5.0, 2.0), "power": Spreads(1.0, 0.25)}
_INDEPENDENT_SPREADS = _SPREADS | {"atanh": Spreads(0.5, 0.25)}


class BlockPrior(NamedTuple):
    """A prior for each coordinate of a block, and the matrix that gives the coordinates."""

    priors: list[Prior]
    matrix: Array


def _log_mean_rate(design: Design, response: int) -> float:
    """ln of a response's mean count per unit of exposure, or its counterpart for ordered levels."""
    totals = design.totals
    if design.response_type.is_ordinal:
        above_lowest, offset = totals.positive[0] / totals.weight, totals.offsets[0] / totals.rows
        return float(LATENT[design.family.name].quantile(above_lowest) - offset)
    return float(np.log(totals.counts[response]) - totals.log_exposure[response])


def _log_smallest_rate(design: Design) -> float:
    return min(_log_mean_rate(design, response) for response in range(design.family.responses))


def _level(design: Design, block: Block) -> float:
    """Where a block's linear predictor is expected to lie: the prior mean of its overall level."""
    if block.parameter is None:
        return 0.0 if block.is_shared else _log_mean_rate(design, block.linear_predictor)
    if block.link == "identity":
        return _CONSTANTS[block.parameter.prior].arguments[0]
    return _log_smallest_rate(design) - math.log(2) if block.parameter.is_rate else 0.0


def _normals(centres: Array, scales: Array) -> list[Prior]:
    return [Prior("Normal", (float(c), float(s))) for c, s in zip(centres, scales, strict=True)]


def _independent(design: Design, block: Block, spreads: Spreads, is_custom: Array) -> BlockPrior:
    """Each slope on its own, scaled by its column's SD, and the intercept at the columns' means."""
    (basis, constant, _), level = design.columns_of(block), _level(design, block)
    matrix = np.eye(len(is_custom))
    if block.is_shared:
        return BlockPrior(_normals(0 * basis.spread, spreads.slope / basis.spread), matrix)
    if not basis.has_intercept:  # the coefficients share the work of reaching the overall level
        centres = level * basis.to_reported() @ constant
        return BlockPrior(_normals(centres, spreads.level / basis.spread), matrix)
    if not is_custom[0]:
        matrix[0] += basis.centre
    scales = np.r_[spreads.level, spreads.slope / basis.spread[1:]]
    return BlockPrior(_normals(level * np.eye(len(scales))[0], scales), matrix)


def _invariant(design: Design, block: Block, spreads: Spreads, is_custom: Array) -> BlockPrior:
    """A normal prior on the coefficients θ of the orthonormal columns.

    Its SD is `spreads.level` along the constant u, and `spreads.slope` across it. Any other way to
    write the same model only rotates θ and u together, which leaves this prior as it is.

    With θ = Tβ and the prior written as ‖A(θ - level·u)‖², the rows of the triangular factor of AT
    are independent coordinates. Each is a coefficient given the later ones. The coefficients that
    have priors of the caller's are put last, so that those take the place of marginal priors.
    """
    (basis, constant, _), size = design.columns_of(block), len(is_custom)
    reach = constant @ constant  # 1 if the columns can make a constant
    along = np.outer(constant, constant) / max(reach, 1e-300)
    level_spread = math.sqrt(reach * spreads.level**2 + (1 - reach) * spreads.slope**2)
    precision_factor = along / level_spread + (np.eye(size) - along) / spreads.slope

    comes_last = is_custom.copy()
    comes_last[0] &= not basis.has_intercept  # no slope's prior should depend on the origin
    order = np.argsort(comes_last, kind="stable")
    to_reported = basis.to_reported()
    to_working = solve_triangular(to_reported, np.eye(size))
    triangle = np.linalg.qr(precision_factor @ to_working[:, order], mode="r")

    matrix, scales = np.empty((size, size)), np.empty(size)
    matrix[np.ix_(order, order)] = triangle / triangle.diagonal()[:, None]
    scales[order] = 1 / np.abs(triangle.diagonal())
    matrix[is_custom] = np.eye(size)[is_custom]
    centres = matrix @ to_reported @ (_level(design, block) * constant)
    return BlockPrior(_normals(centres + 0.0, scales), matrix)


def _epidemic(design: Design, block: Block) -> BlockPrior:
    """Half-normal priors, whose scale is the λ at which a term alone would give the mean count.

    With a zero part, μ is above the mean count, and the mean of the positive counts is taken.
    """
    assert block.terms is not None and block.parameter is not None
    scales, response = block.terms.basis.whitening.diagonal(), block.parameter.response
    if any(p.of_zeros and p.response in (None, response) for p in design.family.parameters):
        scales = scales * design.totals.weight / design.totals.positive[response]
    priors = [Prior("HalfNormal", (0.0, float(scale)), 0) for scale in scales]
    return BlockPrior(priors, np.eye(len(priors)))


def default_prior(design: Design, block: Block, scheme: Scheme, is_custom: Array) -> BlockPrior:
    """A block's default prior, given which of its labels have priors of the caller's."""
    is_current = scheme != "independent"
    if block.is_epidemic:
        return _epidemic(design, block)
    if block.terms:
        link = (
            block.parameter.prior
            if block.parameter and block.link == "identity"
            else str(block.link)
        )
        spreads = (_SPREADS if is_current else _INDEPENDENT_SPREADS)[link]
        is_shrunk = scheme == "shrinkage" and is_shrinkable(block)
        rule = _invariant if is_current and not is_shrunk else _independent
        return rule(design, block, spreads, is_custom)
    assert block.parameter is not None
    if block.parameter.is_rate:
        prior = Prior("HalfNormal", (0.0, math.exp(min(_log_smallest_rate(design), 700))), 0)
    elif block.parameter.prior == "scaled_dispersion":
        mean = design.totals.counts[block.parameter.response or 0] / design.totals.weight
        prior = Prior("HalfCauchy", (max(float(mean), 1.0),), 0)
    else:
        prior = (_CONSTANTS if is_current else _INDEPENDENT_CONSTANTS)[block.parameter.prior]
    return BlockPrior([prior], np.eye(1))


def latent_term_priors(parameterisation: CovarianceParameterisation) -> list[Prior]:
    """The default priors of a latent term's parameters.

    They are on the SDs and partial correlations of the effects of orthogonal columns. An SD has a
    half-t(3) prior, with a scale of 1 on the link scale per SD of its column. The correlation
    matrix of each block is uniform. Each parameter of the term's structure names its own prior.
    """
    deviations = [
        Prior("HalfStudentT", (3.0, float(scale)), 0) for scale in parameterisation.basis.diagonal()
    ]
    # The more effects a partial correlation is conditioned on, the flatter its prior.
    followers = np.triu(parameterisation.blocks == parameterisation.blocks[:, None], 1).sum(axis=1)
    correlations = [
        Prior(LKJ, (float(followers[j] + 1) / 2,), -1, 1)
        for j in parameterisation.pairs[0].tolist()
    ]
    return [
        *deviations,
        *correlations,
        *(_CONSTANTS[each.prior] for each in parameterisation.structure_parameters),
    ]

"""Several responses that are independent given their parameters, each of its own family.

The arguments are one per response, then each margin's other parameters in turn. Those take their
response's number, as in alpha1 and omega2.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, product
from typing import Any

import numpy as np

from bayescount.families.base import Distribution, Family, Moments, Sample, Start, Starts, Variance
from bayescount.families.kernels.loops import Kernel, clear
from bayescount.support.compilation import Array, jitable, scratch


@jitable
def _nothing(y: Array, p: Array, g: Array, h: Array) -> float:
    clear(g, h, len(p))
    return 0.0


def _adding(earlier: Kernel, margin: Kernel, response: int, first: int, size: int) -> Kernel:
    """The kernel `earlier` plus a margin, whose other parameters start at position `first`."""

    @jitable
    def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
        logp = earlier(y, p, g, h)
        own_p, own_g, own_h = scratch((size,)), scratch((size,)), scratch((size, size))
        clear(own_g, own_h, size)
        for i in range(size):
            own_p[i] = p[response if i == 0 else first + i - 1]
        logp += margin(y[response : response + 1], own_p, own_g, own_h)
        for i in range(size):
            row = response if i == 0 else first + i - 1
            g[row] = own_g[i]
            for j in range(i + 1):
                h[row, response if j == 0 else first + j - 1] = own_h[i, j]
        return logp

    return kernel


class Margins:
    """The functions of a family, made from those of its margins."""

    def __init__(self, families: Sequence[Family]) -> None:
        self.families = families
        firsts = accumulate((len(f.parameters) for f in families), initial=len(families))
        #: For each margin, the positions of its arguments among the family's.
        self.argument_positions = [
            [j, *range(first, first + len(family.parameters))]
            for j, (family, first) in enumerate(zip(families, firsts, strict=False))
        ]

    def each(self, arguments: Sequence[Any]) -> list[tuple[Family, list[Any]]]:
        """Each margin, with its own arguments."""
        owns = [
            [arguments[position] for position in positions] for positions in self.argument_positions
        ]
        return list(zip(self.families, owns, strict=True))

    def kernel(self) -> Kernel:
        kernel: Kernel = _nothing
        for family, positions in zip(self.families, self.argument_positions, strict=True):
            kernel = _adding(kernel, family.kernel, positions[0], [*positions, 0][1], family.size)
        return kernel

    def mean(self, *arguments: Any) -> list[Any]:
        return [family.moments.mean(*own)[0] for family, own in self.each(arguments)]

    def variances(self, *arguments: Array) -> list[Array]:
        return [family.variances(*own)[0] for family, own in self.each(arguments)]

    def covariance(self, *arguments: Array) -> list[list[Array]]:
        variances = self.variances(*arguments)
        return [
            [variance if j == k else np.zeros_like(variance) for k in range(len(variances))]
            for j, variance in enumerate(variances)
        ]

    def draw(self, generator: np.random.Generator, *arguments: Array) -> list[Array]:
        return [f.sample(generator, np.column_stack(own))[:, 0] for f, own in self.each(arguments)]

    def margin(self, response: int, largest: int, *arguments: Array) -> Array:
        family, own = self.each(arguments)[response]
        return family.marginal_pmf(0, largest, np.column_stack(own))

    def latent(self, _: Family, y: Array, arguments: Array) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for j, (family, positions) in enumerate(
            zip(self.families, self.argument_positions, strict=True)
        ):
            if family.distribution and family.distribution.latent:
                own = family.distribution.latent(family, y[:, [j]], arguments[:, positions])
                found |= {f"{name}{j + 1}": values for name, values in own.items()}
        return found

    def starts(self, sample: Sample) -> list[Start]:
        """Starting points that combine every margin's first, then every second, and so on."""
        owns = [
            family.starts.ordinary(
                sample._replace(
                    y=sample.y[:, [j]], mu=sample.mu[:, [j]], coefficients=sample.coefficients[[j]]
                )
            )
            for j, family in enumerate(self.families)
        ]
        chosen = [[own[k % len(own)] for own in owns] for k in range(max(map(len, owns)))]
        return [Start(*map(np.concatenate, zip(*starts, strict=True))) for starts in chosen]


def _of_response(bounds: Callable[..., Any], response: int) -> Callable[..., Any]:
    return lambda *arguments: bounds(arguments[response])


def _nests(families: Sequence[Family]) -> dict[str, tuple[str, ...]]:
    """The special cases: each margin stays as it is, or becomes one of its own special cases."""
    choices = [
        [(family.name, ()), *((k, [f"{n}{j}" for n in names]) for k, names in family.nests.items())]
        for j, family in enumerate(families, 1)
    ]
    found = {}
    for choice in list(product(*choices))[1:]:
        names, zeroed = zip(*choice, strict=True)
        found["+".join(names)] = tuple(name for own in zeroed for name in own)
    return found


def independent(families: Sequence[Family]) -> Family:
    """The family of two or more independent counts."""
    margins, numbered = Margins(families), list(enumerate(families, 1))
    formulas = [family.moments.formula.statement(f"Var Y{j}") for j, family in numbered]
    has_latent = any(family.distribution and family.distribution.latent for family in families)
    return Family(
        name="+".join(family.name for family in families),
        title="independent " + " and ".join(dict.fromkeys(family.title for family in families)),
        kernel=margins.kernel(),
        moments=Moments(margins.mean, margins.covariance, Variance("", ("; ".join(formulas),))),
        distribution=Distribution(
            margins.draw, margin=margins.margin, latent=margins.latent if has_latent else None
        ),
        starts=Starts(margins.starts, multimodal=any(f.starts.multimodal for f in families)),
        responses=len(families),
        parameters=tuple(
            replace(
                parameter,
                name=f"{parameter.name}{j}",
                response=j - 1,
                needs=parameter.needs and f"{parameter.needs}{j}",
            )
            for j, family in numbered
            for parameter in family.parameters
        ),
        nests=_nests(families) if len(families) <= 5 else {},
        constraints=tuple(
            each._replace(parameter=f"{each.parameter}{j}", bounds=_of_response(each.bounds, j - 1))
            for j, family in numbered
            for each in family.constraints
        ),
    )

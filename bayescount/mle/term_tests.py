"""Tests of whole terms. They are Type II: a term is tested without the terms that contain it.

That keeps a test of a main effect free of the reference levels of its interactions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.design.formulas.grammar import Term, degree, label
from bayescount.design.parameters.blocks import Block
from bayescount.errors import EstimateWarning, InputError, choose, listing, unknown, warn
from bayescount.fits.fit import SANDWICHES, Estimate
from bayescount.mle import likelihood_ratio
from bayescount.mle.covariance import warn_if_ignored
from bayescount.mle.references import BoundaryParameter, Restriction, chi_square_test, f_test
from bayescount.mle.wald import wald_statistic
from bayescount.support.display import HypothesisTest, with_printable_labels


class Tested(NamedTuple):
    """A term, with the positions of its coefficients and of those of the terms that contain it."""

    name: str
    own: list[int]
    above: list[int]
    above_names: list[str]
    #: The λ of an epidemic term, which the null hypothesis puts on the boundary.
    on_boundary: tuple[BoundaryParameter, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """A note on the terms that the test leaves out of both models, if there are any."""
        if not self.above:
            return ()
        return (f"Both models leave out {listing(self.above_names)}, as a Type II test does.",)


def _factors(term: Term) -> frozenset:
    return frozenset(factor for factor in term if not factor.is_number)


def _blocks(design: Design, formula: str | None) -> list[Block]:
    targets = [*design.responses, *(each.name for each in design.family.parameters), "shared"]
    blocks = (b for b in design.parameters.blocks if b.terms and not b.is_epidemic)
    names = {targets[block.linear_predictor]: block for block in blocks}
    if formula is not None and formula not in names:
        raise unknown("response or parameter with a formula", formula, names)
    return [block for name, block in names.items() if formula in (None, name)]


def _epidemic_terms(design: Design, formula: str | None) -> Iterator[Tested]:
    """The epidemic terms. Each λ is tested alone, so in a pair it goes by its label."""
    for response, block in zip(design.family.epidemic, design.parameters.epidemic, strict=True):
        if block.terms and formula in (None, design.responses[response]):
            for own, term in zip(block.labels, block.terms.owners, strict=True):
                name = label(term) if len(design.responses) == 1 else own
                yield Tested(
                    name, [design.parameters.position(own)], [], [], (BoundaryParameter(own),)
                )


def terms_of(design: Design, formula: str | None = None) -> list[Tested]:
    """Every term, across all formulas or in one."""
    owners = [
        (position, term)
        for block in _blocks(design, formula)
        for position, term in enumerate(block.terms.owners if block.terms else (), block.span.start)
    ]
    positions_of: dict[frozenset, list[int]] = {}
    names: dict[frozenset, str] = {}
    for position, term in sorted(owners, key=lambda owner: degree(owner[1])):
        if degree(term):
            positions_of.setdefault(_factors(term), []).append(position)
            names.setdefault(_factors(term), label(term))
    found = []
    for factors, own in positions_of.items():
        above = [other for other in positions_of if factors < other]
        positions = [position for other in above for position in positions_of[other]]
        found.append(Tested(names[factors], own, positions, [names[other] for other in above]))
    return [*found, *_epidemic_terms(design, formula)]


def named_term(design: Design, name: Any) -> Tested | None:
    """The term that a name refers to, or None if it is a label, a block or not a string.

    A column's name, such as ``year``, can refer to a term such as C(year).
    """
    parameters = design.parameters
    if not isinstance(name, str) or name in parameters.labels or name in parameters.variables:
        return None
    terms, pieces = terms_of(design), sorted(name.replace(" ", "").split(":"))
    meant = [term for term in terms if sorted(term.name.replace(" ", "").split(":")) == pieces]
    if not meant:
        alone = {
            label(term)
            for own in design.terms
            for term in own.right.terms
            if len(term) == 1 and term[0].columns == [name]
        }
        meant = [term for term in terms if term.name in alone]
    if len(meant) > 1:
        names = [term.name for term in meant]
        raise InputError(f"{name!r} is in several terms. Name one, or give a list: {names}.")
    if not meant:
        raise unknown("parameter or term", name, [*(t.name for t in terms), *parameters.labels])
    return meant[0]


def labels_of(design: Design, names: Sequence[str]) -> list[str]:
    """Expand a list of labels, terms and blocks into labels. A block stands for its slopes."""
    parameters, found = design.parameters, list[str]()
    slopes = {block.name: block.slopes for block in parameters.blocks if block.terms}
    slopes |= {block.name: block.labels for block in parameters.epidemic}
    for name in names:
        term = named_term(design, name)
        found += [parameters.labels[j] for j in term.own] if term else slopes.get(name, [name])
    return found


def term_null(fit: Estimate, term: Tested) -> likelihood_ratio.Null:
    """The hypothesis that a term has no effect."""
    return likelihood_ratio.Null(
        f"{term.name} has no effect",
        likelihood_ratio.without(fit, [*term.own, *term.above]),
        Restriction(len(term.own), term.on_boundary),
        likelihood_ratio.without(fit, term.above) if term.above else None,
        term.notes,
    )


def term_wald_test(fit: Estimate, term: Tested) -> HypothesisTest:
    """The Type II Wald test of a term.

    Its statistic is what the term adds to W for the terms that contain it, which is the same in any
    coding.
    """

    def statistic(positions: list[int]) -> float:
        rows = np.eye(len(fit.params))[positions]
        return wald_statistic(fit, rows, np.zeros(len(rows))) if positions else 0.0

    added = max(statistic([*term.own, *term.above]) - statistic(term.above), 0.0)
    null = Restriction(len(term.own), term.on_boundary, fit.irregular)
    test = chi_square_test(f"Wald test of {term.name}", added, null, fit.uncertainty.df)
    return replace(test, notes=(*test.notes, *term.notes))


def fitting_test(cov_type: str) -> str:
    """The kind of test that follows a fit's choice of covariance."""
    return {"observed": "lr", "quasi": "f"}.get(cov_type, "wald")


def _tests(fit: Estimate, terms: list[Tested], kind: str) -> Iterator[HypothesisTest]:
    for term in terms:
        try:
            if kind == "wald":
                yield term_wald_test(fit, term)
                continue
            test = likelihood_ratio.lr_test(fit, term_null(fit, term))
        except InputError as error:
            warn(f"There is no test of {term.name}. {error}", EstimateWarning)
            test = HypothesisTest(term.name, np.nan, len(term.own), np.nan, "none")
        if kind == "f" and not fit.design.response_type.has_estimated_scale:
            scaled = test.statistic / fit.uncertainty.dispersion
            test = f_test(test.name, scaled, len(term.own), fit.df_resid)
        yield test


@with_printable_labels
def anova(fit: Estimate, test: str, formula: str | None) -> pd.DataFrame:
    """The table behind `MLEResult.anova`."""
    kind = choose("test", test, ["lr", "wald", "f"], {"lrt": "lr", "chisq": "lr"})
    fit.require_converged("A test of each term")
    has_estimated_scale = fit.design.response_type.has_estimated_scale
    if kind == "f" and fit.cov_type != "quasi" and not has_estimated_scale:
        raise InputError("test='f' is for quasipoisson, or a Poisson fit with cov_type='quasi'.")
    terms = terms_of(fit.design, formula)
    if not terms:
        raise InputError("The model has no terms to test.")
    if kind != "wald":
        is_scaled = kind == "f" or has_estimated_scale
        warn_if_ignored(fit, f"anova(test={kind!r})", [*SANDWICHES, *["quasi"] * (not is_scaled)])
    tests = list(_tests(fit, terms, kind))
    rows = [(each.statistic, each.df, each.pvalue) for each in tests]
    index = pd.Index([term.name for term in terms], name="term")
    return pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])

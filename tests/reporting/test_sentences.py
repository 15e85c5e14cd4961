"""The report says only what is true of the model."""

import html
import re

import pytest
from cases import SMALL

import bayescount as bc


def sentences(terms, tmp_path, **options):
    bc.report(bc.Model(f"y ~ {terms}", SMALL, "poisson", **options).fit_mle(), tmp_path / "a.html")
    section = (tmp_path / "a.html").read_text("utf-8").split("In words")[1].split("<h2>")[0]
    return [html.unescape(text) for text in re.findall("<p>(.*?)</p>", section)[1:]]


@pytest.mark.parametrize(
    "terms", ["x + I(x**2)", "poly(x, 2)", "x * h", "bs(x, df=3)", "x + log(x)"]
)
def test_no_ratio_is_stated_where_it_is_not_constant(terms, tmp_path):
    [sentence] = sentences(terms, tmp_path)
    assert sentence.startswith("No single ratio")


@pytest.mark.parametrize("terms", ["g", "0 + g", "C(g, contr.sum)", "C(g, contr.helmert)"])
def test_levels_are_compared_in_any_coding(terms, tmp_path):
    means = SMALL.groupby("g").y.mean()
    for level, sentence in zip("bc", sentences(terms, tmp_path), strict=True):
        assert re.match(f"Being at level {level} of .*, against a,", sentence)
        assert f"ratio {means[level] / means['a']:.3f}" in sentence


def test_a_plain_term_beside_a_curve_keeps_its_sentence(tmp_path):
    plain, curve = sentences("b + x + I(x**2)", tmp_path)
    assert plain.startswith("Having b at 1")
    assert "goes with x:" in curve

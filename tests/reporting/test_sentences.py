"""The report says only what is true of the model."""

import html
import re

import numpy as np
import pytest
from cases import SMALL

import bayescount as bc


def sentences(terms, tmp_path, **options):
    bc.report(bc.Model(f"y ~ {terms}", SMALL, "poisson", **options).fit_mle(), tmp_path / "a.html")
    section = (tmp_path / "a.html").read_text("utf-8").split("In words")[1].split("</div>")[0]
    return [html.unescape(text) for text in re.findall("<p>(.*?)</p>", section)[1:]]


def ratio_in(sentence):
    return float(re.search(r"ratio ([\d.]+),", sentence)[1])


@pytest.mark.parametrize("terms", ["x + I(x**2)", "poly(x, 2)", "bs(x, df=3)", "x + log(x)"])
def test_a_curve_is_described_between_chosen_values(terms, tmp_path):
    fit = bc.Model(f"y ~ {terms}", SMALL, "poisson").fit_mle()
    found = sentences(terms, tmp_path)
    assert len(found) == 2
    for sentence in found:
        ends = list(map(int, re.match(r"Going from (\d+) to (\d+) in x", sentence).groups()))
        before, after = fit.predict({"x": ends}).y
        assert ratio_in(sentence) == pytest.approx(after / before, abs=5e-4)


def test_an_interaction_is_described_within_each_level(tmp_path):
    found = [s for s in sentences("x * h", tmp_path) if s.startswith("Where h is")]
    for level, sentence in zip("uv", found, strict=True):
        ends = list(
            map(int, re.match(rf"Where h is {level}, going from (\d+) to (\d+)", sentence).groups())
        )
        slope = bc.Model("y ~ x", SMALL[SMALL.h == level], "poisson").fit_mle().params.iloc[1]
        assert ratio_in(sentence) == pytest.approx(np.exp(slope * (ends[1] - ends[0])), abs=5e-4)


@pytest.mark.parametrize("terms", ["g", "0 + g", "C(g, contr.sum)", "C(g, contr.helmert)"])
def test_levels_are_compared_in_any_coding(terms, tmp_path):
    means = SMALL.groupby("g").y.mean()
    for level, sentence in zip("bc", sentences(terms, tmp_path), strict=True):
        assert sentence.startswith(f"Being at level {level} of g, against a,")
        assert f"ratio {means[level] / means['a']:.3f}" in sentence


def test_a_plain_number_has_a_ratio_for_one_unit(tmp_path):
    switch, step = sentences("b + x", tmp_path)
    assert switch.startswith("Being at level True of b") and step.startswith("One unit more of x")
    slope = bc.Model("y ~ b + x", SMALL, "poisson").fit_mle().params.iloc[2]
    assert ratio_in(step) == pytest.approx(np.exp(slope), abs=5e-4)

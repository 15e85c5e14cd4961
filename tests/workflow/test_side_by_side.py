"""Several models in one table, or in one plot."""

import pandas as pd
import pytest
from cases import SMALL
from numpy.testing import assert_allclose

import bayescount as bc


@pytest.fixture
def fits(crabs, crab_fits):
    simple = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    return {"simple": simple, **dict(zip(["MLE", "MAP", "Bayes"], crab_fits, strict=True))}


def test_a_table_of_models(fits):
    table = bc.table(fits)
    assert isinstance(table, pd.DataFrame) and list(table) == list(fits)
    assert list(table.index[:6]) == fits["MLE"].model.labels
    assert table.loc["beta_satellites[width]", "simple"] == "0.192 (0.048)"
    assert table.loc["beta_satellites[dark]", "simple"] == ""
    assert table.loc["log-likelihood"].tolist()[1:] == ["-374.22", "", ""]
    assert table.loc["estimates"].tolist()[1:] == ["MLE (SE)", "MAP", "posterior (SD)"]
    ratios = bc.table(fits, ratios=True, digits=2).loc["exp(beta_satellites[width])"]
    for name in ("MLE", "Bayes"):
        row = fits[name].rate_ratios().loc["beta_satellites[width]"]
        assert ratios[name] == f"{row.ratio:.2f} [{row.lower:.2f}, {row.upper:.2f}]"


def test_exports_keep_text_as_text(tmp_path):
    fit = bc.Model("y ~ `a|b_%`", SMALL.rename(columns={"x": "a|b_%"}), "nb").fit_mle()
    table = bc.table({r"<b>\bad{$x$}": fit})
    assert r"beta\_y\[a\|b\_%\]" in table.to_markdown() and "&lt;b&gt;" in table.to_markdown()
    assert len({len(line) for line in table.to_markdown().splitlines()}) == 1
    assert r"\textless{}b\textgreater{}\textbackslash{}bad\{\$x\$\}" in table.to_latex()
    assert r"beta\_y{[}a\textbar{}b\_\%{]} & " in table.to_latex()
    assert "&lt;b&gt;" in table.to_html(tmp_path / "t.html") and "<b>" not in table.to_html()
    assert (tmp_path / "t.html").read_text("utf-8").startswith("<table")


def test_what_is_no_plain_estimate_is_marked():
    with pytest.warns(bc.EstimateWarning):
        fit = bc.Model("y ~ g", {"y": [0, 0, 3, 4, 3], "g": list("bbaaa")}, "nb").fit_mle()
    assert bc.table({"m": fit}).m.tolist()[1:3] == ["not finite", "0.000 (on limit)"]
    with pytest.raises(bc.InputError, match="mapping from names"):
        bc.table([fit])


def test_named_results_in_compare_estimates_and_its_plot(fits):
    table = bc.compare_estimates(fits)
    assert_allclose(table["simple_se"].dropna(), fits["simple"].bse)
    assert_allclose(table["Bayes_upper"], fits["Bayes"].conf_int().upper)
    ax = bc.plots.estimates(fits)
    assert [text.get_text() for text in ax.get_legend().texts] == list(fits)
    assert_allclose(ax.lines[1].get_xdata(), fits["MLE"].params.iloc[1:])

"""The report."""

import pytest
from cases import ALL, allowing, messy_counts, model_for

import bayescount as bc


@pytest.mark.parametrize("family", ALL)
def test_every_family_has_a_report(family, tmp_path):
    with allowing(bc.EstimateWarning):
        bc.report(model_for(family, messy_counts(), "x + g").fit_mle(), tmp_path / "out.html")
    text = (tmp_path / "out.html").read_text("utf-8")
    assert text.count("<img") >= 2
    assert "left out" not in text
    assert "can fail it through its sorting alone" in text
    assert all(title in text for title in ("Each term", "The levels of g, pair by pair", "Checks"))


def test_each_note_is_on_the_page_once(hiv, tmp_path):
    data = hiv.head(24)
    data.attrs["bayescount_notes"] = ["Two rows of totals were dropped."]
    fit = bc.Model("hiv ~ insured", data, "nb").fit_mle(cov_type="robust")
    bc.report(fit, tmp_path / "out.html")
    before, after = (tmp_path / "out.html").read_text("utf-8").split("<h2>The fit</h2>")
    for note in ("is too small for", "Two rows of totals", "ignores cov_type"):
        assert (before.count(note), after.count(note)) == (0, 1)

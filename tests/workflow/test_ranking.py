"""`explore` fits the candidates, and its advice follows from them."""

import numpy as np
import pytest
from cases import HIV, grouped_counts, real_table
from scipy import stats

import bayescount as bc
from bayescount.workflow import ranking


def opposed(rng):
    scores = rng.multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]], 600).T
    return stats.poisson.ppf(stats.norm.cdf(scores), 3)


TABLES = {
    "poisson": lambda r: {"y": r.poisson(3, 600)},
    "nb": lambda r: {"y": r.negative_binomial(2, 0.05, 600)},
    "gp": lambda r: {"y": r.binomial(20, 0.5, 600)},
    "hurdle_poisson": lambda r: {"y": np.r_[0, 0, (y := r.poisson(1.5, 600))[y > 0]]},
    "bnb": lambda r: dict(zip("yz", r.poisson(r.gamma(1, 4, 600), (2, 600)), strict=True)),
    "separate fits": lambda r: {"y": r.poisson(3, 600), "z": r.negative_binomial(2, 0.05, 600)},
    "gaussian(poisson+poisson)": lambda r: dict(zip("yz", opposed(r), strict=True)),
}


@pytest.mark.parametrize("expected", TABLES)
def test_advice_points_to_the_generating_family(expected):
    data = TABLES[expected](np.random.default_rng(3))
    assert f"points to {expected}" in bc.explore(" + ".join(data) + " ~ 1", data).advice


def test_the_ranking_holds_each_fit_and_its_checks(hiv):
    table = bc.explore(HIV, hiv).ranking
    assert table.index[0] == "bp" and table.aicc.is_monotonic_increasing
    assert table.aicc["bpig"] == pytest.approx(189.313 + 2 * 13 * 14 / 21, abs=1e-3)
    assert table.aicc["bp"] == pytest.approx(bc.Model(HIV, hiv, "bp").fit_mle().aicc, abs=1e-4)
    assert list(table)[-4:] == ["zeros", "dispersion", "largest", "correlation"]


@pytest.mark.slow
def test_a_copula_wins_where_no_pair_family_suits():
    data, formula = real_table("AER/NMES1988"), "visits + ovisits ~ chronic"
    table = bc.explore(formula, data).ranking
    separate = table.index[table.index.str.fullmatch(r"\w+\+\w+")][0]
    assert table.delta_aicc["bnb"] > 5000 + table.delta_aicc[separate]
    for name in (table.index[0], separate):
        assert table.llf[name] == pytest.approx(
            bc.Model(formula, data, name).fit_mle().llf, abs=1e-3
        )


def test_three_responses_can_share_a_risk():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 1.5, 3000), (3, 3000))
    assert (
        "points to mnb" in bc.explore("a + b + c ~ 1", dict(zip("abc", counts, strict=True))).advice
    )


def test_it_says_when_the_data_cannot_choose_and_what_the_best_still_misses():
    few = {"y": [0, 2, 9, 1, 4, 3, 12, 2, 5, 1, 7, 3]}
    assert "cannot choose" in bc.explore("y ~ 1", few).advice
    spiked = {"y": np.r_[np.random.default_rng(0).poisson(3, 600), 90]}
    assert "does not reproduce" in bc.explore("y ~ 1", spiked).advice
    assert "too few rows" in bc.explore("y ~ x", {"y": [1, 5, 2], "x": [0, 1, 2]}).advice


def test_a_long_table_is_ranked_on_a_sample(monkeypatch):
    monkeypatch.setattr(ranking, "_MOST_ROWS", 300)
    found = bc.explore("y ~ 1", TABLES["poisson"](np.random.default_rng(3)))
    assert "a random 300 of the rows" in found.advice and len(found.data) == 600


def test_groups_stay_in_the_candidates():
    data = grouped_counts()
    table = bc.explore("y1 ~ x + (1 | site)", data).ranking
    expected = bc.Model("y1 ~ x + (1 | site)", data, "zinb").fit_mle()
    assert table.aicc["zinb"] == pytest.approx(expected.aicc, abs=5e-3)


def test_families_with_a_zero_part_are_not_ranked_on_counts_with_no_zero(crabs):
    explored = bc.explore("satellites ~ width", crabs.query("satellites > 0"))
    ranking = explored.ranking
    has_zero_part = ranking.index.str.match("hurdle|z")
    assert has_zero_part.tolist() == ranking.delta_aicc.isna().tolist() == sorted(has_zero_part)
    assert ranking.delta_aicc.iloc[0] == 0
    assert "no zero in satellites" in explored.advice
    assert "truncated=(1, None)" in explored.advice
    assert not [name for name in ranking.index[has_zero_part] if name in str(explored)]


@pytest.mark.slow
def test_only_the_response_with_no_zero_loses_its_zero_part(crabs):
    rng, rows = np.random.default_rng(0), len(crabs)
    inflated = rng.poisson(8, rows) * (rng.random(rows) > 0.4)
    data = crabs.assign(inflated=inflated, more=rng.poisson(1.0, rows) + 1)
    explored = bc.explore("inflated + more ~ width", data)
    first, second = explored.ranking.index[0].split("(")[-1].split("+")
    assert first.startswith(("hurdle", "z"))
    assert not second.startswith(("hurdle", "z"))
    assert "no zero in more," in explored.advice

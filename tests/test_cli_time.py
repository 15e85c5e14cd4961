"""Counts over time at the command line."""

import json
import shlex

import pandas as pd
import pytest
from time_cases import BELTS, ragged_panel, seatbelts

import bayescount as bc
from bayescount.cli import main

PANEL = "fit panel.csv 'y ~ x' --family poisson --time week --series g"
EDGES = pd.DataFrame({"a": ["east", "north"], "b": ["north", "west"]})


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ragged_panel().to_csv("panel.csv", index=False)
    ragged_panel(0.8).query("t < 20").to_csv("square.csv", index=False)
    EDGES.to_csv("edges.csv", index=False)
    pd.DataFrame({"week": ["2021-W49", "2021-W48"], "x": [2, -1]}).to_csv("next.csv", index=False)


def record(command, capsys):
    assert main([*shlex.split(command), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_newey_west_errors_match_r(capsys):
    seatbelts().sample(frac=1, random_state=0).to_csv("belts.csv", index=False)
    flags = "--family poisson --time month --cov-type hac --lags 4"
    found = record(f"fit belts.csv '{BELTS}' {flags}", capsys)
    assert found["bse"]["beta_DriversKilled[law]"] == pytest.approx(0.03947828, rel=1e-5)


def test_a_forecast_from_future_predictors(capsys):
    command = f"{PANEL} --forecast 2 --future next.csv --seed 3"
    fit = bc.Model("y ~ x", ragged_panel(), "poisson", time="week", series="g").fit_mle()
    expected = fit.forecast(2, {"x": [-1, 2]}, random_seed=3).reset_index()
    found = pd.DataFrame(record(command, capsys)["forecast"])
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert main(shlex.split(f"{command} --check")) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "2021-W49" in printed.split("Forecast")[1]
    assert "from one step of week to the next, within series" in printed


@pytest.mark.slow
def test_a_forecast_from_the_posterior(capsys):
    found = record(f"{PANEL} --forecast 2 --future next.csv --bayes --seed 1", capsys)
    ours, theirs = (pd.DataFrame(found[name]) for name in ("forecast", "posterior_forecast"))
    assert theirs["y"].tolist() == pytest.approx(ours["y"].tolist(), rel=0.02)


@pytest.mark.filterwarnings("ignore::bayescount.BayesCountWarning")
@pytest.mark.parametrize(
    "term", ["nearby(lag(y))", pytest.param("ar1(week | g, spatial=True)", marks=pytest.mark.slow)]
)
def test_neighbours_go_to_the_terms_that_need_them(term, capsys):
    flags = "--family poisson --time week --series g --neighbours edges.csv"
    found = record(f"fit square.csv 'y ~ {term}' {flags}", capsys)
    options = {"time": "week", "series": "g", "neighbours": {"g": EDGES}}
    fit = bc.Model(f"y ~ {term}", pd.read_csv("square.csv"), "poisson", **options).fit_mle()
    assert found["llf"] == pytest.approx(fit.llf)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{PANEL} --forecast 2", "future values of x. Give them with --future FILE"),
        (f"{PANEL} --forecast 3 --future next.csv", "--future file has no row for week 2021-W50"),
        (f"{PANEL} --forecast 0", "not a number of steps"),
        (f"{PANEL} --future next.csv", "--future goes with --forecast"),
        (f"{PANEL} --lags 2", "--lags goes with --cov-type hac"),
        (f"{PANEL} --forecast 2 --future next.csv --report next.csv", "would overwrite"),
        ("fit panel.csv 'y ~ 1' --family poisson --forecast 2", "with --time"),
        ("fit panel.csv 'y ~ nearby(x)' --family poisson", "need --neighbours"),
    ],
)
def test_refusals(command, message, capsys):
    assert main(shlex.split(command)) == 2
    assert message in capsys.readouterr().err

"""Simulation studies, and comparisons of models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import HIV, QUIET, allowing, messy_counts, model_for, reference_model
from scipy import optimize

import bayescount as bc


def test_simulation_study_recovers_known_sampling_theory():
    """ln of a Poisson mean has variance 1/(nμ), and a normal prior shrinks it by a known share."""
    import pymc as pm

    model = bc.Model("y ~ 1", {"y": [1, 2]}, "poisson", priors={"beta_y": pm.Normal.dist(0, 0.1)})
    table = bc.simulation_study(model, [np.log(4)], [400], 400, **QUIET).droplevel(
        ["n", "parameter"]
    )
    assert table.loc["mle", "rmse"] == pytest.approx(1 / 40, rel=0.1)
    assert table.loc["mle", "coverage"] == pytest.approx(0.95, abs=0.03)
    mode = optimize.brentq(lambda b: 400 * (4 - np.exp(b)) - 100 * b, 0, 2)
    assert table.loc["map", "bias"] == pytest.approx(mode - np.log(4), abs=0.005)


@pytest.mark.parametrize("family", ["bp", "zip", "ordered_probit"])
def test_simulation_study_runs_for_other_structures(family):
    options = {} if family == "ordered_probit" else {"exposure": "time"}
    model = model_for(family, messy_counts(), "x + g", **options)
    fit = model.fit_mle()
    table = bc.simulation_study(model, fit.params, [2000], 10, **QUIET).loc[2000, "mle"]
    assert (table["bias"].abs() < fit.bse).all()


def test_compare_models_ranks_a_joint_fit_against_separate_ones(hiv):
    terms = HIV.split("~")[1]
    separate = [bc.Model(f"{y} ~ {terms}", hiv, "poisson").fit_mle() for y in ("hiv", "aids")]
    fits = {name: reference_model(f"hiv-{name}").fit_mle() for name in ("bpig", "bp")}
    table = bc.compare_models(fits | {"separate": separate})
    assert table.index[0] == "bp"
    assert table.loc["bpig", "aic"] == pytest.approx(189.313, abs=5e-4)
    theirs = sum(smf.poisson(f"{y} ~ {terms}", hiv).fit(disp=0).llf for y in ("hiv", "aids"))
    assert table.loc["separate", "bic"] == pytest.approx(12 * np.log(35) - 2 * theirs)
    for other, message in [
        (separate[0], "different responses"),
        ([separate[0]] * 2, "different responses"),
        (bc.Model(HIV, hiv.iloc[::-1], "bpig").fit_mle(), "different rows"),
    ]:
        with pytest.raises(bc.InputError, match=message):
            bc.compare_models(fits | {"other": other})


@pytest.mark.parametrize("truth", ["nb", "zip"])
def test_aic_and_loo_prefer_the_generating_family(truth):
    rng = np.random.default_rng(2)
    x = rng.normal(size=300)
    effect = rng.gamma(2, 0.5, 300) if truth == "nb" else rng.random(300) > 0.3
    data = pd.DataFrame({"x": x, "y": rng.poisson(effect * np.exp(1.5 + 0.3 * x))})
    models = {family: bc.Model("y ~ x", data, family) for family in ("nb", "zip")}
    assert bc.compare_models({name: m.fit_mle() for name, m in models.items()}).index[0] == truth
    with allowing(bc.SamplingWarning):
        table = bc.compare_models({name: m.sample(500, **QUIET) for name, m in models.items()})
    assert table.index[0] == truth
    assert table["elpd_diff"].iloc[1] < -2 * table["se_diff"].iloc[1]

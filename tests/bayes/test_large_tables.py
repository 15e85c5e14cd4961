"""The sampler's own density, the Laplace method, and draws by row that are made on demand."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import (
    ALL,
    FURTHER,
    QUIET,
    allowing,
    differences,
    grouped_counts,
    messy_counts,
    model_for,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayescount as bc
from bayescount.bayes.preconditioner import approximation
from bayescount.bayes.sampler.direct import DirectDensity
from bayescount.support import compat

LARGE = messy_counts(1, 1500)


def test_the_direct_density_is_the_posterior_by_scipy():
    data = messy_counts()
    priors = {
        "beta_y1[Intercept]": pm.Cauchy.dist(1, 2),
        "beta_y1[x]": pm.Uniform.dist(-1, 2),
        "omega": pm.Beta.dist(2, 5),
        "alpha": pm.Gamma.dist(3, 4),
    }
    model = bc.Model("y1 ~ x", data, "zinb", exposure="time", priors=priors)
    density = DirectDensity(model._priors, approximation(model._priors))

    def expected(z):
        level, slope, omega, alpha = density.parameters(z)
        mu = data.time * np.exp(level + slope * data.x)
        pmf = (1 - omega) * stats.nbinom.pmf(data.y1, 1 / alpha, 1 / (1 + alpha * mu))
        prior = stats.cauchy.pdf(level, 1, 2) * stats.beta.pdf(omega, 2, 5)
        prior *= stats.gamma.pdf(alpha, 3, scale=1 / 4)
        jacobian = abs(np.linalg.det(differences(density.parameters, z)))
        return np.log(pmf + omega * (data.y1 == 0)).sum() + np.log(prior * jacobian)

    points = np.random.default_rng(0).normal(size=(4, 4))
    assert np.ptp([density(z)[0] - expected(z) for z in points]) < 1e-6
    gradient = differences(lambda z: density(z)[0], points[0])
    assert_allclose(density(points[0])[1], gradient, atol=1e-6)


def _cells(rows=3000):
    """Few distinct rows, some of which differ only in their exposure, weight or upper end."""
    rng = np.random.default_rng(0)
    highest = {"x": 2, "t": 2, "w": 3, "g": 80}
    table = pd.DataFrame({name: rng.integers(1, top + 1, rows) for name, top in highest.items()})
    table["y"] = rng.binomial(3, 0.4, rows)
    return table.assign(top=table.y + (table.y == 3) * rng.integers(2, size=rows))


@pytest.mark.parametrize(
    ("formula", "censored"), [("y ~ x", None), ("y ~ x", "top"), ("y ~ C(g)", None)]
)
def test_merged_rows_have_the_likelihood_by_scipy(formula, censored):
    table = _cells()
    model = bc.Model(formula, table, "poisson", exposure="t", weights="w", censored=censored)
    design, params = model._design, np.random.default_rng(1).normal(0, 0.2, (150, 80))
    columns = pd.get_dummies(table.g).iloc[:, 1:] if "g" in formula else table[["x"]]
    params = params[:, : 1 + columns.shape[1]]
    mu = table.t.values * np.exp(params[:, :1] + params[:, 1:] @ columns.values.T)
    pmf = stats.poisson.cdf(table[censored or "y"], mu) - stats.poisson.cdf(table.y - 1, mu)
    distinct = table[["t", "y", censored or "y", "g" if "g" in formula else "x"]].drop_duplicates()
    assert len(design.likelihood.merged()) == len(distinct)
    log_likelihoods = design.objective.values_at(design.parameters.working(params))
    assert_allclose(log_likelihoods, np.log(pmf) @ table.w, rtol=1e-11)


@pytest.mark.parametrize(
    ("method", "prior"),
    [("laplace", pm.Flat), ("nuts", pm.Flat), ("nuts", lambda: pm.Logistic.dist(0, 100))],
)
def test_a_posterior_of_merged_rows_is_the_conjugate_one(method, prior):
    """Under a flat prior on its logarithm, a Poisson rate is gamma. Each row keeps its own term."""
    table, priors = _cells(), "flat" if prior is pm.Flat else {"beta_y": prior()}
    with allowing(bc.BayesCountWarning):
        model = bc.Model("y ~ 1", table, "poisson", exposure="t", priors=priors)
        idata = model.sample(1000, 2, **QUIET, method=method, predictive=False).idata
    rates = np.exp(idata.posterior["beta_y"].values.ravel())
    distribution = stats.gamma(table.y.sum(), scale=1 / table.t.sum())
    assert abs(rates.mean() - distribution.mean()) < 0.15 * distribution.std()
    assert_allclose(rates.std(), distribution.std(), rtol=0.1)
    first = stats.poisson.logpmf(table.y, rates[0] * table.t)
    assert_allclose(idata.log_likelihood["y"][0, 0].values.ravel(), first)


@pytest.mark.parametrize("formula", ["y1 ~ x", ["y1 ~ x", "alpha ~ x"]])
def test_many_points_on_many_rows_have_the_likelihood_by_scipy(formula):
    """Terms in the count alone are then summed once for each count, unless α varies."""
    table = messy_counts(2, 21_000)
    table["w"] = 1 + np.arange(len(table)) % 3
    design = bc.Model(formula, table, "nb", weights="w")._design
    params = np.random.default_rng(0).uniform(0.1, 0.6, (2000, len(design.parameters)))
    params[-1, 0] = 800  # the mean overflows
    log_likelihoods = design.objective.values_at(design.parameters.working(params))
    for log_likelihood, (level, slope, *rest) in zip(log_likelihoods[:3], params, strict=False):
        alpha = np.exp(rest[0] + rest[1] * table.x) if len(rest) > 1 else rest[0]
        chance = 1 / (1 + alpha * np.exp(level + slope * table.x))
        assert_allclose(
            log_likelihood, stats.nbinom.logpmf(table.y1, 1 / alpha, chance) @ table.w, 1e-12
        )
    assert log_likelihoods[-1] == -np.inf


def test_effects_and_means_of_merged_rows_by_hand():
    table = _cells()
    model = bc.Model("y ~ x + I(g**2 / 1000)", table, "poisson", exposure="t", weights="w")
    posterior = model.sample(250, 4, **QUIET, method="laplace", predictive=False)
    level, of_x, of_g = posterior.draws.to_numpy().T[:, :, None]
    share, g = table.w / table.w.sum(), table.g.to_numpy()

    def mu(x):
        return table.t.to_numpy() * np.exp(level + of_x * x + of_g * g**2 / 1000)

    own = mu(table.x.to_numpy())
    predicted = posterior.predict(interval=0.9)
    assert predicted.index.equals(table.index)
    assert_allclose(predicted.T, [own.mean(axis=0), *np.quantile(own, [0.05, 0.95], axis=0)])
    assert_allclose(posterior.means("x")["mean"], [(mu(x) @ share).mean() for x in (1, 2)])
    assert_allclose(posterior.contrast("x", 2, 1).effect, ((mu(2) - mu(1)) @ share).mean())
    slope = (own * of_g * g / 500) @ share
    assert_allclose(posterior.marginal_effects("g").effect, slope.mean(), rtol=1e-6)


QUICK = ["nb", "zip", "bpig", "ordered_probit"]


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name in [*ALL, *FURTHER, "mnb", "frank(nb+poisson)"]
    ],
)
def test_laplace_agrees_with_nuts(family):
    """On counts from the family itself."""
    table = LARGE[: 200 if family in ("com_poisson", "frank(nb+poisson)") else 600]
    if family == "com_poisson":  # its series is very long where ν is near 0
        table = table.assign(y1=np.sqrt(table.y1).round())
    with allowing(bc.BayesCountWarning):
        drawn = model_for(family, table[:150]).fit_map().simulate(table, random_seed=0)
        model = model_for(family, table.assign(**drawn))
        found, nuts = (
            model.sample(draws, 2, **QUIET, method=method, predictive=False)
            for draws, method in ((3000, "laplace"), (600, "nuts"))
        )
    ours, theirs = found.summary(), nuts.summary()
    assert any("proposals were accepted" in note for note in found.notes)
    gaps = (ours["mean"] - theirs["mean"]) / np.hypot(ours.mcse_mean, theirs.mcse_mean)
    assert_allclose(gaps, 0, atol=4)
    assert_allclose((ours.sd - theirs.sd) / np.hypot(ours.mcse_sd, theirs.mcse_sd), 0, atol=4)


def test_laplace_corrects_a_skewed_posterior():
    """With a flat prior on its log, a Poisson rate is gamma."""
    model = bc.Model("y ~ 1", {"y": [0, 2, 1, 0]}, "poisson", priors="flat")
    with pytest.warns(bc.SamplingWarning, match="flat priors"):
        found = model.sample(5000, **QUIET, method="laplace")
    levels = [0.025, 0.5, 0.975]
    shares = stats.gamma.cdf(np.exp(found.draws.iloc[:, 0].quantile(levels)), 3, scale=1 / 4)
    assert_allclose(shares, levels, atol=0.008)
    statistics = found.idata.sample_stats
    assert statistics.attrs["acceptance_rate"] == statistics["accepted"].mean() > 0.7


def test_laplace_says_where_it_is_poor():
    data = bc.datasets.load("maternal_infant")
    formula = f"{' + '.join(data.columns[1:3])} ~ {' + '.join(data.columns[3:])}"
    with allowing(bc.BayesCountWarning):
        found = bc.Model(formula, data, "bgp").sample(**QUIET, method="laplace", predictive=False)
    assert any("approximation is poor" in note and "NUTS" in note for note in found.notes)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: model_for("nb", grouped_counts(), "(1 | site)"), {}, "group effects. Use NUTS"),
        (lambda: model_for("nb", LARGE, priors="shrinkage"), {}, "far from normal"),
        (lambda: model_for("nb", LARGE), {"tune": 5}, "tune: only NUTS"),
        (lambda: model_for("nb", LARGE), {"method": "advi"}, "Unknown method"),
    ],
)
def test_laplace_refuses(model, options, message):
    with pytest.raises(bc.InputError, match=message):
        model().sample(**{"method": "laplace"} | options)


def test_large_draws_by_row_are_made_when_they_are_read(tmp_path):
    found = model_for("bnb", LARGE).sample(**QUIET, method="laplace")
    assert len(pickle.dumps(found)) < 3e7  # they would take 144 MB
    groups, (a, b, c, d, alpha) = compat.groups_of(found.idata), found.draws.iloc[1005]
    first, second = np.exp(a + b * LARGE.x), np.exp(c + d * LARGE.x)
    total = LARGE.y1 + LARGE.y2
    expected = stats.nbinom.logpmf(total, 1 / alpha, 1 / (1 + alpha * (first + second)))
    expected += stats.binom.logpmf(LARGE.y1, total, first / (first + second))
    assert_allclose(groups["log_likelihood"]["y"][1, 5], expected)
    new = groups["posterior_predictive"]
    some = new["y_y2"].isel(chain=[3, 0], draw=7, row=slice(4)).values
    assert_array_equal(some, new["y_y2"].values[[3, 0], 7, :4])
    assert_allclose(new["y_y2"].mean(("chain", "draw")), found.predict().y2, rtol=0.08)
    pair = pd.DataFrame({name: new[name][0, :, 0].values for name in new})
    assert pair.corr().iloc[0, 1] > 0.4  # both counts of a row come from one draw
    found.save(tmp_path / "large.nc")
    loaded = bc.load(tmp_path / "large.nc")
    assert_array_equal(compat.groups_of(loaded.idata)["posterior_predictive"]["y_y1"], new["y_y1"])
    assert loaded.notes == found.notes and compat.elpd_parts(found.loo())[1] == pytest.approx(
        5, abs=2
    )

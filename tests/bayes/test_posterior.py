"""Priors, the MAP and the posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import (
    ALL,
    FITS,
    HIV,
    QUIET,
    allowing,
    differences,
    messy_counts,
    model_for,
    reference_model,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import bayescount as bc
from bayescount.bayes.preconditioner import Approximation
from bayescount.bayes.sampler.density import Density
from bayescount.support import compat

arviz = compat.arviz()


@pytest.mark.parametrize("name", FITS)
def test_the_map_estimate_with_flat_priors_is_the_reference_mle(name):
    model = reference_model(name, priors="flat")
    is_highest_at_infinity = name == "maternal-bgp"
    with allowing(*[bc.EstimateWarning] * is_highest_at_infinity):
        mode, mle = model.fit_map(), model.fit_mle()
    assert mode.converged
    assert mode.llf == pytest.approx(FITS[name]["llf"], abs=1e-5)
    assert bc.compare_estimates(mle, mode)["map_distance"].abs().max() < 1e-4


def test_the_map_estimate_is_the_documented_mode_without_a_jacobian(crabs):
    model, width = bc.Model("satellites ~ width", crabs, "nb"), crabs.width

    def log_posterior(params):
        intercept, slope, alpha = params
        mu = np.exp(intercept + slope * width)
        return (
            stats.nbinom.logpmf(crabs.satellites, 1 / alpha, 1 / (1 + alpha * mu)).sum()
            + stats.norm.logpdf(
                intercept + slope * width.mean(), np.log(crabs.satellites.mean()), 2.5
            )
            + stats.norm.logpdf(slope, 0, 1 / width.std(ddof=0))
            + stats.halfcauchy.logpdf(alpha)
        )

    assert_allclose(differences(log_posterior, model.fit_map().params, 1e-6), 0, atol=1e-3)


@pytest.mark.slow
def test_custom_priors_by_block_and_label_and_their_bounds(crabs):
    priors = {
        "beta_satellites": pm.StudentT.dist(4, 0, sigma=2),
        "beta_satellites[dark]": pm.HalfNormal.dist(1),
        "alpha": pm.Uniform.dist(0.1, 0.5),
    }
    model = bc.Model("satellites ~ dark + width", crabs, "nb", priors=priors)
    with pytest.warns(bc.EstimateWarning, match=r"prior of alpha.*conflict"):
        mode = model.fit_map()
    assert mode.converged
    assert mode.boundary == ["beta_satellites[dark]", "alpha"]

    def loss(free):
        return -model.loglike([free[0], 0, free[1], 0.5]) - stats.t.logpdf(free, 4, 0, 2).sum()

    expected = optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-10).x
    assert_allclose(mode.params, [expected[0], 0, expected[1], 0.5], atol=1e-5)
    with allowing(bc.SamplingWarning, bc.EstimateWarning):
        draws = model.sample(300, **QUIET).draws
    assert draws["beta_satellites[dark]"].min() > 0
    assert draws["alpha"].between(0.1, 0.5).all()


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (3, "PyMC distribution"),
        (pm.Poisson.dist(1), "continuous"),
        (pm.Uniform.dist(-2, -1), "no mass"),
        (pm.HalfNormal.dist([1, 2]), "scalar"),
    ],
)
def test_bad_priors(crabs, prior, message):
    with pytest.raises(bc.InputError, match=message):
        bc.Model("satellites ~ 1", crabs, "nb", priors={"alpha": prior})


def test_the_posterior_matches_quadrature():
    y = np.array([0, 2, 1, 7, 0, 3, 12, 1])
    posterior = bc.Model("y ~ 1", {"y": y}, "nb").sample(4000, target_accept=0.95, **QUIET)
    beta, alpha = np.meshgrid(np.linspace(-5, 10, 500), np.geomspace(1e-3, 500, 750))
    density = np.prod(
        [stats.nbinom.pmf(k, 1 / alpha, 1 / (1 + alpha * np.exp(beta))) for k in y], axis=0
    )
    density *= stats.norm.pdf(beta, np.log(y.mean()), 2.5) * stats.halfcauchy.pdf(alpha) * alpha
    expected = [np.average(grid, weights=density) for grid in (beta, alpha)]
    assert (np.abs(posterior.params - expected) < 4 * posterior.summary()["mcse_mean"]).all()


@pytest.mark.parametrize("formulas", [[], ["lambda0 ~ 1"]], ids=str)
@pytest.mark.slow
def test_a_posterior_against_its_constraint_matches_quadrature(formulas):
    y = np.array([[1, 1], [2, 3], [0, 1], [3, 3], [1, 2], [2, 2], [4, 5], [1, 1]])
    model = bc.Model(
        ["a + b ~ 1", *formulas], pd.DataFrame(y, columns=["a", "b"]), "bp", rates="total"
    )
    with allowing(bc.SamplingWarning):
        posterior = model.sample(2000, **QUIET)
    assert posterior.summary()["ess_bulk"].min() > 1000
    # On the scale of the three components, whose Jacobian is 1/(total₁ · total₂).
    grid = (np.arange(70) + 0.5) / 70
    own1, own2, shared = np.meshgrid(3.5 * grid, 4.5 * grid, 5 * grid**3)
    totals, pmf = (own1 + shared, own2 + shared), stats.poisson.pmf
    prior = (
        stats.lognorm(2.5, scale=y[:, 0].mean() / 2)
        if formulas
        else stats.halfnorm(0, y[:, 0].mean())
    )
    density = prior.pdf(shared) * shared ** (2 / 3)  # the last factor is the grid's spacing
    for total, mean in zip(totals, y.mean(axis=0), strict=True):
        density *= stats.norm.pdf(np.log(total / mean), 0, 2.5) / total
    for a, b in y:
        density *= sum(pmf(a - k, own1) * pmf(b - k, own2) * pmf(k, shared) for k in range(a + 1))
    expected = [
        np.average(grid, weights=density)
        for grid in (*np.log(totals), np.log(shared) if formulas else shared)
    ]
    assert (np.abs(posterior.params - expected) < 4 * posterior.summary()["mcse_mean"]).all()


@pytest.mark.parametrize(
    "name",
    [
        "hiv-bpig",
        "hiv-bp",
        pytest.param("hiv-bp-total", marks=pytest.mark.slow),
        pytest.param("maternal-bgp", marks=pytest.mark.slow),
        "crabs-zip",
        "crabs-nb",
        "housing-probit",
    ],
)
def test_default_sampling_is_healthy(name):
    with allowing(bc.SamplingWarning):
        posterior = reference_model(name).sample(**QUIET)
    table = posterior.summary()
    assert list(table.index) == posterior.model.labels
    assert table["r_hat"].max() <= 1.02
    assert table["ess_bulk"].min() >= 400
    assert float(posterior.idata.sample_stats["diverging"].mean()) < 0.005
    assert set(arviz.summary(posterior.idata).index) == set(table.index)


@pytest.mark.slow
def test_bpig_agrees_with_a_model_that_samples_the_effects(hiv_fits, hiv):
    x, y = hiv[HIV.split("~")[1].replace(" ", "").split("+")], hiv[["hiv", "aids"]].to_numpy()
    standard = ((x - x.mean()) / x.std(ddof=0)).to_numpy()
    factor = np.linalg.cholesky(np.linalg.inv(x.corr()))
    with pm.Model():
        level = pm.Normal("level", np.log(y.mean(axis=0)), 2.5)
        white = pm.Normal("white", 0, 1, shape=(2, 5))
        slopes = pm.Deterministic("slopes", (white[:, None, :] * factor).sum(axis=-1))
        effect = pm.Wald("effect", mu=1, lam=1 / pm.HalfCauchy("tau", 1), shape=35)
        linear = level + (standard[:, None, :] * slopes).sum(axis=-1)
        pm.Poisson("y", effect[:, None] * pt.exp(linear), observed=y)
        latent = pm.sample(2000, nuts_sampler="nutpie", target_accept=0.9, chains=4, **QUIET)
    theirs = pd.DataFrame(arviz.summary(latent, var_names=["slopes", "tau"], round_to="none"))
    ours, unit = hiv_fits[2].summary(), np.r_[np.tile(x.std(ddof=0), 2), 1]
    ours = ours[~ours.index.str.contains("Intercept")].mul(unit, axis=0).set_axis(theirs.index)
    for column in ("mean", "sd"):
        error = np.hypot(ours[f"mcse_{column}"], theirs[f"mcse_{column}"])
        assert ((ours[column] - theirs[column]).abs() < 4 * error).all()


@pytest.mark.parametrize("family", ALL)
def test_to_pymc_has_the_models_likelihood(family):
    data = messy_counts(n=40).assign(w=np.tile([1, 2], 20))
    model = model_for(
        family, data, weights="w", **({} if family == "ordered_probit" else {"exposure": "time"})
    )
    graph, params = (
        model.to_pymc(),
        pd.Series(np.linspace(0.1, 0.4, len(model.labels)), model.labels),
    )
    names = params.index.str.partition("[").get_level_values(0)
    assert [rv.name for rv in graph.free_RVs] == list(names.unique())
    values = {
        rv: pt.constant(params[names == rv.name].to_numpy().reshape([-1] * rv.ndim))
        for rv in graph.free_RVs
    }
    fixed = pm.do(graph, values)
    assert fixed.logp().eval(mode="FAST_COMPILE") == pytest.approx(model.loglike(params))


@pytest.mark.parametrize("name", ["crabs-zip", "hiv-bp-total", "housing-probit"])
def test_the_sampler_sees_the_density_of_to_pymc(name):
    model = reference_model(name)
    graph, size = model.to_pymc(), len(model.labels)
    z = np.random.default_rng(0).normal(0, 0.02, size)
    spans = model._design.parameters.variables.values()
    point = {
        v.name: z[span] if v.ndim else z[span][0]
        for v, span in zip(graph.value_vars, spans, strict=True)
    }
    density = Density(
        model._priors, Approximation(None, np.zeros(size), np.eye(size), np.zeros(size))
    )
    assert density(z)[0] == pytest.approx(graph.compile_logp(mode="FAST_COMPILE")(point))
    assert_allclose(
        density(z)[1], differences(lambda u: density(u)[0], z, 1e-7), rtol=1e-4, atol=1e-4
    )


def test_the_posterior_works_with_pymc_on_to_pymc(crab_fits):
    posterior = crab_fits[2]
    thinned = compat.inference_data(
        {"posterior": compat.groups_of(posterior.idata)["posterior"].isel(draw=[0, 1])}
    )
    with posterior.model.to_pymc():
        theirs = pm.compute_log_likelihood(thinned, progressbar=False).log_likelihood["y"]
        prior = pm.sample_prior_predictive(400, random_seed=1).prior
    assert_allclose(posterior.idata.log_likelihood["y"][:, :2], theirs)
    assert_allclose(
        prior["beta_satellites"].std("draw")[0],
        posterior.idata.prior["beta_satellites"].std("draw")[0],
        rtol=0.2,
    )


def test_other_arguments_go_through_pm_sample(crab_fits):
    reference = crab_fits[2]
    with allowing(bc.SamplingWarning):
        posterior = reference.model.sample(400, 2, nuts_sampler="pymc", cores=1, **QUIET)
    assert (np.abs(posterior.params - reference.params) < 0.3 * reference.draws.std()).all()


def test_a_seed_repeats_on_any_number_of_cores(crab_fits):
    again = crab_fits[2].model.sample(cores=1, **QUIET)
    assert_frame_equal(again.draws, crab_fits[2].draws)
    assert again.idata.posterior_predictive["y"].equals(
        crab_fits[2].idata.posterior_predictive["y"]
    )


def test_warnings_for_flat_priors_and_short_chains(crabs):
    with pytest.warns(bc.SamplingWarning) as caught:
        posterior = bc.Model("satellites ~ width", crabs, "nb", priors="flat").sample(
            20, tune=20, **QUIET
        )
    for expected in ("may be improper", "R-hat", "ESS"):
        assert any(expected in str(warning.message) for warning in caught)
        assert expected in str(posterior)


def test_divergences_are_reported(crabs):
    with pytest.warns(bc.SamplingWarning) as caught:
        bc.Model("satellites ~ width", crabs, "nb").sample(100, target_accept=0.01, **QUIET)
    assert any("divergences" in str(warning.message) for warning in caught)


def test_a_predictor_near_100_and_rising_extra_zeros():
    rng = np.random.default_rng(0)
    x = rng.normal(100, 1, 500)
    y = rng.poisson(4, 500) * (rng.random(500) > 1 / (1 + np.exp(1.5 - (x - 100))))
    model = bc.Model(["y ~ x", "omega ~ x"], {"x": x, "y": y}, "zip")
    posterior = model.sample(500, **QUIET)
    assert posterior.params["logit_omega[x]"] > 0 < model.fit_mle().params["logit_omega[x]"]
    assert (
        0
        <= posterior.idata.prior_predictive["y"].min()
        < posterior.idata.prior_predictive["y"].max()
        < 1e9
    )


def test_loo_has_one_term_per_pair_and_counts_weights_as_rows():
    data = messy_counts(n=100).assign(w=np.tile([1, 2], 50))
    with allowing(bc.SamplingWarning):
        plain, weighted, repeated = (
            compat.elpd_parts(model_for("bpig", table, weights=w).sample(500, **QUIET).loo())[0]
            for table, w in [(data, None), (data, "w"), (data.loc[data.index.repeat(data.w)], None)]
        )
    assert plain.shape == (100,)
    assert_allclose(weighted, repeated, atol=0.15)


def test_loo_passes_on_the_pareto_warning(crab_fits):
    with pytest.warns(UserWarning, match="Pareto"):
        table = bc.compare_models({"nb": crab_fits[2]})
    assert table.loc["nb", "high_pareto_k"] == 1  # the 22.5 kg crab
    with allowing(UserWarning):
        assert table.loc["nb", "elpd_loo"] == pytest.approx(
            compat.elpd_parts(arviz.loo(crab_fits[2].idata, pointwise=True))[0].sum()
        )


def test_arviz_draws_its_predictive_plots(crab_fits, hiv_fits):
    plot = getattr(arviz, "plot_ppc_rootogram", None) or arviz.plot_ppc
    assert plot(crab_fits[2].idata) is not None
    assert plot(hiv_fits[2].idata) is not None
    assert hiv_fits[2].idata.posterior_predictive["y_aids"].shape == (4, 1000, 35)
    with allowing(UserWarning):
        assert compat.elpd_parts(arviz.loo(hiv_fits[2].idata, pointwise=True))[0].shape == (35,)


def test_compare_estimates(hiv_fits, crab_fits):
    mle, mode, posterior = hiv_fits
    table = bc.compare_estimates(posterior, mle, mode)
    assert dict(table["mle_se"]) == pytest.approx(FITS["hiv-bpig"]["bse"], rel=1e-3)
    assert_allclose(table["map_distance"], (mode.params - mle.params) / mle.bse)
    assert table.loc["tau", "posterior_upper"] == pytest.approx(
        float(posterior.idata.posterior["tau"].quantile(0.975))
    )
    with pytest.raises(bc.InputError, match="different families or terms"):
        bc.compare_estimates(mle, crab_fits[2])

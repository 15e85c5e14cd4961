"""Posteriors and posterior modes with random effects."""

import json
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import QUIET, ROOT, allowing, differences, grouped_counts, reference_model
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

import bayescount as bc
from bayescount.bayes.preconditioner import approximation
from bayescount.bayes.sampler.density import Density
from bayescount.support import compat

DATA = grouped_counts()
#: Made by benchmarks/groups_by_hand.py.
BY_HAND = json.loads((ROOT / "tests/reference/groups_posterior.json").read_text())


@pytest.fixture(scope="module")
def epil():
    return reference_model("epil-poisson").sample(**QUIET)


@pytest.mark.parametrize(
    "name",
    [n if n == "epil-poisson" else pytest.param(n, marks=pytest.mark.slow) for n in BY_HAND],
)
def test_default_sampling_is_healthy_and_agrees_with_a_model_written_by_hand(name):
    posterior = reference_model(name).sample(**QUIET, predictive=False)
    table = posterior.summary()
    assert table.r_hat.max() <= 1.01 and table.ess_bulk.min() >= 400
    assert posterior.idata.sample_stats["diverging"].mean() < 0.001
    expected = pd.DataFrame(BY_HAND[name], ["mean", "sd", "error"]).T
    table = table.loc[expected.index]
    gaps = (table["mean"] - expected["mean"]) / np.hypot(table.mcse_mean, expected.error)
    assert_allclose(gaps, 0, atol=4)
    assert_allclose(table.sd, expected.sd, rtol=0.12)


@pytest.mark.parametrize("size", [2, pytest.param(2000, marks=pytest.mark.slow)])
def test_groups_of_any_size_sample_well(size):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(8 if size > 2 else 60), size)
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 60)[g]))
    posterior = bc.Model("y ~ (1 | g)", {"y": y, "g": g}, "poisson").sample(
        **QUIET, predictive=False
    )
    assert posterior.notes == [] and posterior.summary().ess_bulk.min() > 800


@pytest.mark.slow
def test_the_sampler_sees_the_density_of_to_pymc():
    """The two use different coordinates, so they differ by a log Jacobian determinant."""
    formula = "y1 + y2 ~ x + (1 + x | region) + (0 + x | year)"
    model = bc.Model(formula, DATA, "poisson", dependence="none")
    density, graph = Density(model._priors, approximation(model._priors)), model.to_pymc()
    size = len(model.labels)
    spans = model._design.parameters.variables.values()

    def free_values(z):
        values = density.parameters(z)
        values[:size] = model._priors.coordinates(model._design.parameters.working(values[:size]))
        values[:4] = density.parameters(z)[:4]
        return values

    bare = pm.model.transform.conditioning.remove_value_transforms(graph)
    logp = bare.compile_logp(mode="FAST_COMPILE")
    gaps = []
    for z in np.random.default_rng(0).normal(0, 0.7, (3, density.size)):
        values = free_values(z)
        pieces = [values[span] for span in spans]
        pieces += [values[size : size + 20].reshape(5, 4), values[size + 20 :].reshape(6, 2)]
        point = {v.name: piece for v, piece in zip(graph.free_RVs, pieces, strict=True)}
        gaps.append(density(z)[0] - logp(point) - np.linalg.slogdet(differences(free_values, z))[1])
        assert_allclose(
            density(z)[1], differences(lambda u: density(u)[0], z), rtol=1e-5, atol=1e-5
        )
    assert np.ptp(gaps) < 1e-5


def test_the_effects_have_their_levels_as_coordinates(epil):
    effects = epil.idata.posterior["b_subject"]
    assert effects.dims == ("chain", "draw", "subject_level", "subject_effect")
    own = effects.sel(subject_level=25, subject_effect="y:Intercept")
    row = epil.group_effects().loc[("subject", 25, "y:Intercept")]
    assert_allclose(row, [own.mean(), own.std(), *np.quantile(own, [0.025, 0.975])])
    assert "b_subject" in epil.idata.prior and "b_subject" not in epil.params


def test_predictions_use_every_draw(epil):
    new, draws = epil.model.data.iloc[[0]], epil.draws
    typical = draws.iloc[:, 0] + draws["beta_y[lbase]"] * new.lbase.item()
    typical += draws["beta_y[lage]"] * new.lage.item()
    own, sd = epil.idata.posterior["b_subject"][..., 0, 0].values.ravel(), draws.iloc[:, -1]
    for effects, shift in {"zero": 0, "fitted": own, "average": sd**2 / 2}.items():
        means = np.exp(typical + shift)
        expected = [means.mean(), *np.quantile(means, [0.05, 0.95])]
        assert_allclose(
            epil.predict(new, interval=0.9, effects=effects).iloc[0], expected, rtol=1e-6
        )
    with pytest.warns(bc.DataWarning, match="new group"):
        ends = epil.predict(new.assign(subject=0), interval=0.9).iloc[0, 1:]
    shares = [stats.norm.cdf(np.log(end), typical, sd).mean() for end in ends]
    assert_allclose(shares, [0.05, 0.95], atol=0.015)


def test_loo_leaves_out_a_row_or_a_group(epil):
    with allowing(UserWarning):
        rows, groups = epil.loo(), epil.loo(leave_out="group")
    assert (rows.leave_out, groups.leave_out) == ("row", "subject")
    assert "Each row is left out" in str(rows) and "Each subject is left out" in str(groups)
    assert len(compat.elpd_parts(rows)[0]) == 236
    assert_allclose(
        compat.elpd_parts(pickle.loads(pickle.dumps(groups)))[0], compat.elpd_parts(groups)[0]
    )
    # The harmonic mean of the first patient's likelihood, with his effect summed over a grid.
    own, draws, grid = epil.model.data.iloc[:4], epil.draws.to_numpy(), np.linspace(-6, 6, 121)
    x = np.column_stack([np.ones(4), own.lbase, np.zeros(4), own.lage, own.V4, np.zeros(4)])
    eta = (draws[:, :-1] @ x.T)[:, None] + (draws[:, -1:] * grid)[..., None]
    logp = stats.poisson.logpmf(own.y.to_numpy(), np.exp(eta)).sum(axis=2)
    likelihood = logsumexp(logp, axis=1, b=0.1 * stats.norm.pdf(grid))
    expected = -logsumexp(-likelihood, b=1 / len(draws))
    assert compat.elpd_parts(groups)[0][0] == pytest.approx(expected, abs=0.01)


def test_models_with_and_without_groups_are_compared_on_new_groups(epil):
    pooled = bc.Model("y ~ lbase * trt + lage + V4", epil.model.data, "poisson").sample(**QUIET)
    with allowing(UserWarning):
        table = bc.compare_models({"pooled": pooled, "groups": epil}, leave_out="subject")
    assert list(table.index) == ["groups", "pooled"] and table.elpd_diff.iloc[1] < -100
    with pytest.raises(bc.InputError, match="needs a model with group effects"):
        pooled.loo(leave_out="group")


def test_a_posterior_is_saved_whole_and_works_with_pymc(epil, tmp_path):
    epil.save(tmp_path / "posterior.nc")
    loaded = bc.load(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(loaded.group_effects(), epil.group_effects())
    few = compat.inference_data(
        {"posterior": compat.groups_of(loaded.idata)["posterior"].isel(draw=[0, 1])}
    )
    found = pm.compute_log_likelihood(few, model=loaded.model.to_pymc(), progressbar=False)
    assert_allclose(found.log_likelihood["y"], epil.idata.log_likelihood["y"][:, :2], atol=1e-8)


@pytest.mark.parametrize(
    ("priors", "log_prior"),
    [
        (None, lambda sd: stats.t.logpdf(sd, 3)),
        ({"sd_site": pm.Gamma.dist(2, 8)}, lambda sd: stats.gamma.logpdf(sd, 2, scale=1 / 8)),
    ],
)
def test_the_map_estimate_is_the_mode_of_the_integrated_posterior(priors, log_prior):
    model = bc.Model("y1 ~ (1 | site)", DATA, "poisson", priors=priors)

    def loss(params):
        level = stats.norm.logpdf(params[0], np.log(DATA.y1.mean()), 2.5)
        return -model.loglike(params, integration=9) - level - log_prior(params[1])

    expected = optimize.minimize(loss, [1, 0.5], method="Nelder-Mead", tol=1e-9).x
    assert_allclose(model.fit_map(integration=9).params, expected, atol=1e-5)


def test_priors_on_slopes_and_correlations_apply_to_the_reported_parameters():
    data, formula = DATA.assign(x=DATA.x + 2), "y1 ~ x + (1 + x | site)"
    flat = bc.Model(formula, data, "poisson", priors="flat")
    mle = flat.fit_mle(integration=5)
    assert_allclose(flat.fit_map(integration=5).params, mle.params, atol=1e-5)
    priors = dict.fromkeys(flat.labels, "flat") | {
        "cor_site[y1:Intercept|y1:x]": pm.Normal.dist(0, 0.3)
    }
    model = bc.Model(formula, data, "poisson", priors=priors)
    mode = model.fit_map(integration=5).params
    assert_allclose(model.score(mode, integration=5), [0, 0, 0, 0, mode.iloc[-1] / 0.09], atol=1e-3)


def test_three_correlations_are_uniform_under_the_default_prior():
    model = bc.Model("y1 + y2 + level ~ (1 | site)", DATA, "poisson", dependence="none")
    draws = model.sample_prior(4000, random_seed=0).draws.to_numpy()[:, -3:]
    for column in draws.T:  # under LKJ(1), each of three is Beta(3/2, 3/2) on [-1, 1]
        assert stats.kstest(column, stats.beta(1.5, 1.5, -1, 2).cdf).pvalue > 0.01
    assert model.describe_priors().iloc[-1] == "LKJ(1)"
    with pytest.raises(bc.InputError, match="cannot have a prior of its own"):
        bc.Model("y1 ~ (x + year | site)", DATA, "poisson", priors={"cor_site": pm.Normal.dist()})


@pytest.mark.slow
def test_pymc_itself_samples_the_model():
    model = bc.Model("y1 ~ x + (1 + x | site)", DATA.assign(x=DATA.x + 1), "poisson")
    with allowing(bc.SamplingWarning, UserWarning):
        theirs = model.sample(300, 2, tune=300, nuts_sampler="pymc", cores=1, **QUIET)
    ours = model.sample(**QUIET)
    assert_allclose((theirs.params - ours.params) / ours.draws.std(), 0, atol=0.35)
    for name in ("orthogonal_sd_site", "partial_cor_site"):
        assert ours.idata.posterior[name].shape[:2] == (4, 1000)

"""The posterior of each form of ar1, against dense matrices."""

import numpy as np
import pymc as pm
import pytest
from cases import QUIET, TIME, differences, reference_model
from dense_ar1 import (
    FORMS,
    STRUCTURED,
    TABLE,
    autocorrelations,
    counts_of,
    covariance_of,
    dense_laplace,
    model_of,
)
from numpy.testing import assert_allclose
from scipy import optimize, stats

from bayescount.bayes.sampler.nuts import sampled_density

#: The rows in the order of the levels of g:t.
SORTED = TABLE.sort_values(["g", "t"])
PRIORS = {"beta_y": pm.Normal.dist(2.5, 1)}


def log_prior(form, params):
    """Up to a constant. The priors of ρ, of φ and of one correlation are given as uniform."""
    count = len(counts_of(form))
    return (
        stats.norm.logpdf(params[:count], 2.5).sum()
        + stats.t.logpdf(params[count : 2 * count], 3).sum()
    )


def with_priors(form):
    of_pair = {"beta_z": PRIORS["beta_y"], "cor_g:t": pm.Uniform.dist(-1, 1)}
    return model_of(form, priors=PRIORS | (of_pair if form == "pair" else {}))


def implied_prior(form, density, count, position):
    """What the sampler's density leaves without the likelihood, at one position of the parameters.

    The effects are affine in their coordinates z, so that is a normal density in z. Gives the
    parameters, the mean and the covariance of the rows' effects, and the log integral over z.
    """
    y, size = counts_of(form, SORTED), density.size - count
    points = np.c_[np.tile(position, (size + 1, 1)), np.eye(size + 1, size, -1)]
    params, effects = np.split(density.parameters(points[None])[0], [count], axis=1)
    levels = np.unique(SORTED.t, return_inverse=True)[1] if form == "one series" else slice(None)
    effects = effects.reshape(size + 1, -1, len(y))[:, levels].mT.reshape(size + 1, -1)
    means, slopes = (
        np.exp(np.repeat(params[0, : len(y)], y.shape[1]) + effects),
        effects[1:] - effects[0],
    )
    gradients = np.array([density(point)[1][count:] for point in points])
    gradients -= (y.ravel() - means) @ slopes.T
    covariance = np.linalg.inv(gradients[0] - gradients[1:])
    centre = covariance @ gradients[0]
    log_integral = density(points[0])[0] - stats.poisson.logpmf(y.ravel(), means[0]).sum()
    log_integral += (centre @ gradients[0] + np.linalg.slogdet(covariance)[1]) / 2
    return params[0], effects[0] + centre @ slopes, slopes.T @ covariance @ slopes, log_integral


@pytest.mark.slow
@pytest.mark.parametrize("form", ["one series", "by group", "space-time"])
def test_the_density_that_the_sampler_sees(form):
    model, rng = with_priors(form), np.random.default_rng(0)
    density, count, constants = sampled_density(model._priors), len(model.labels), []

    def parameters(position):
        return density.parameters(np.pad(position, (0, density.size - count))[None, None])[
            0, 0, :count
        ]

    for position in rng.normal(size=(3, count)):
        params, mean, covariance, log_integral = implied_prior(form, density, count, position)
        assert_allclose(mean, 0, atol=1e-7)
        assert_allclose(
            covariance, covariance_of(form, params[len(counts_of(form)) :], SORTED), atol=1e-7
        )
        log_jacobian = np.linalg.slogdet(differences(parameters, position))[1]
        constants.append(log_integral - log_jacobian - log_prior(form, params))
    assert np.ptp(constants) < 1e-6
    z = rng.normal(size=density.size)
    assert_allclose(density(z)[1], differences(lambda u: density(u)[0], z), atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_the_density_of_to_pymc(form):
    values, rng = FORMS[form][1], np.random.default_rng(0)
    bare = pm.model.transform.conditioning.remove_value_transforms(model_of(form).to_pymc())
    latent = [v for v in bare.free_RVs if v.name.startswith(("b_", "structured_"))]
    levels = SORTED.drop_duplicates("t") if form == "one series" else SORTED
    covariance = covariance_of(form, values, levels)
    b = rng.multivariate_normal(np.zeros(len(covariance)), covariance)
    point = {"b": b.reshape(-1, len(levels)).T}
    if form == "pair":
        point |= {"sd": values[:2], "cor": values[2:3], "ar1": values[3]}
    else:
        point |= dict(zip(["sd", "ar1", "spatial"], [values[:1], *values[1:]], strict=False))
    if form == "space-time":
        sd, rho, share = values
        in_time = autocorrelations(rho, levels.t.to_numpy()[:5])
        of_icar = stats.multivariate_normal(None, np.kron(STRUCTURED, in_time), True)
        u = of_icar.rvs(random_state=rng)
        u -= np.kron(np.eye(6) - STRUCTURED @ np.linalg.pinv(STRUCTURED), np.eye(5)) @ u
        rest = sd**2 * (1 - share) * np.kron(np.eye(6), in_time)
        expected = of_icar.logpdf(u) + stats.multivariate_normal.logpdf(
            b, sd * share**0.5 * u, rest
        )
        point["structured"] = u[:, None]
    else:
        expected = stats.multivariate_normal.logpdf(b, cov=covariance)
    point = {v.name: point[kind] for v in bare.free_RVs if (kind := v.name.split("_")[0]) in point}
    logp = bare.compile_fn(bare.logp(latent), mode="FAST_COMPILE")
    assert logp(point) == pytest.approx(expected)


@pytest.mark.parametrize("form", ["by group", "space-time"])
def test_the_map_estimate(form):
    found = with_priors(form).fit_map()
    start = [2.5, *FORMS[form][1]]
    bounds = [(1, 4), (0.1, 2), (-0.99, 0.99), (0, 1)][: len(start)]
    best = optimize.minimize(
        lambda p: -dense_laplace(form, p)[0] - log_prior(form, p), start, bounds=bounds, tol=1e-12
    )
    assert_allclose(found.params, best.x, atol=2e-4)


@pytest.mark.parametrize("form", ["by group", "space-time"])
def test_effects_drawn_from_the_prior_have_the_covariance(form):
    values = FORMS[form][1]
    priors = {
        name: pm.Uniform.dist(value - 1e-3, value + 1e-3)
        for name, value in zip(["sd_g:t", "ar1_g:t", "spatial_g:t"], values, strict=False)
    }
    prior = model_of(form, priors=priors).sample_prior(2000, random_seed=0).idata.prior
    [effects] = [prior[name].values for name in prior.data_vars if name.startswith("b_")]
    assert_allclose(
        np.cov(effects.reshape(2000, -1).T), covariance_of(form, values, SORTED), atol=0.035
    )


@pytest.mark.slow
def test_default_sampling_is_clean_and_agrees_with_glmmtmb():
    entry = TIME["seatbelts-ar1"]
    posterior = reference_model(entry["id"]).sample(**QUIET)
    table = posterior.summary()
    assert table.r_hat.max() <= 1.01 and table.ess_bulk.min() >= 1000
    assert not posterior.idata.sample_stats["diverging"].any()
    own = table.loc[list(entry["params"])]
    assert_allclose((own["mean"] - list(entry["params"].values())) / own.sd, 0, atol=0.7)

"""The published procedures, iterate by iterate, and the figures printed with them."""

import numpy as np
import pytest
import statsmodels.api as sm
from cases import CRABS, FITS, HIV, reference_model
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import bayescount as bc
from bayescount.mle.criteria import criteria


def four_iterations(formula, crabs, start):
    with pytest.warns(bc.ConvergenceWarning, match="maxiter=4"):
        return bc.Model(formula, crabs, "nb").fit_mle("newton-raphson", start, maxiter=4)


def test_the_printed_crab_fit_is_the_fourth_iterate(crabs):
    start = [-3.237, 0.258, 0.001, 0.159, -0.038, 0.1]
    fit = four_iterations(CRABS, crabs, start)
    model, iterates = fit.model, fit.history[fit.model.labels]
    assert not fit.converged
    assert_allclose(iterates.loc[0], start, atol=1e-12)
    assert_allclose(fit.params, [-3.8868, -0.2636, -0.0339, 0.1986, -0.0886, 0.9396], atol=5e-5)
    assert fit.llf == pytest.approx(-374.5006, abs=5e-5)
    variances = -np.diag(np.linalg.inv(model.hessian(iterates.loc[3])))
    assert_allclose(variances, [1.3880, 0.0316, 0.0318, 0.0023, 0.0094, 0.0139], atol=5e-5)
    assert model.loglike(fit.params * [1, 0, 0, 0, 0, 1]) == pytest.approx(-1993.2, abs=0.05)
    converged = model.fit_mle()
    assert converged.lr_test().statistic == pytest.approx(18.975, abs=5e-4)
    assert converged.prsquared == pytest.approx(0.0247, abs=5e-5)


def test_the_printed_width_only_fit(crabs):
    fit = four_iterations("satellites ~ width", crabs, [-3.237, 0.159, 0.1])
    assert_allclose(fit.params.iloc[:2], [-4.0380, 0.1915], atol=5e-5)
    assert_allclose(fit.model.fit_mle().params, [-4.0525, 0.1921, 1.1055], atol=5e-5)


@pytest.mark.parametrize(
    "name", ["crabs-gp", "crabs-zip", "housing-probit", "maternal-bp", "crabs-hurdle-nb"]
)
def test_plain_steps_are_full_newton_steps_on_the_reported_scale(name):
    model = reference_model(name)
    fit = model.fit_mle("newton-raphson", model.fit_mle().params * 1.02)
    first, second = fit.history[model.labels].to_numpy()[:2]
    assert_allclose(
        second, first - np.linalg.solve(model.hessian(first), model.score(first)), atol=1e-7
    )
    assert fit.history["step_norm"].iloc[-1] <= 1e-5 < fit.history["step_norm"].iloc[-2]
    assert fit.llf == pytest.approx(FITS[name]["llf"], abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            {"method": "newton-raphson", "start": {"tau": tau}, "tol": 1e-3}
            for tau in (0.1, 0.3, 0.5)
        ),
        *({"method": method} for method in ("newton-raphson", "em", "bfgs", "nelder-mead")),
    ],
    ids=str,
)
def test_every_method_reaches_the_bpig_maximum(options):
    fit = reference_model("hiv-bpig").fit_mle(**options)
    assert fit.converged
    assert fit.lr_test().statistic == pytest.approx(21.793, abs=5e-4)
    assert fit.aic == pytest.approx(189.313, abs=5e-4)
    assert dict(fit.params) == pytest.approx(FITS["hiv-bpig"]["params"], abs=1e-3)


def test_plain_newton_raphson_names_the_iterate_that_leaves():
    with pytest.warns(
        bc.ConvergenceWarning, match=r"iterate \d+ leaves the parameter space: tau = -"
    ):
        fit = reference_model("hiv-bpig").fit_mle("newton-raphson", {"tau": 1})
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit)


def test_plain_newton_raphson_names_a_singular_hessian(crabs):
    with pytest.warns(bc.ConvergenceWarning, match="Hessian at iterate 0 is singular"):
        bc.Model("satellites ~ width", crabs, "poisson").fit_mle("newton-raphson", [-800, 0])


def test_a_local_maximum_is_called_one():
    model = reference_model("maternal-bgp")
    lesser = {"lambda0": 1.4, "delta1": 0.08, "delta2": 0.54, "delta0": 0.0}
    with pytest.warns(bc.EstimateWarning, match="only a local maximum"):
        fit = model.fit_mle("bfgs", {**FITS["maternal-bgp"]["params"], **lesser})
    assert fit.llf == pytest.approx(FITS["maternal-bgp"]["lesser_maximum"], abs=1e-3)
    with pytest.warns(bc.EstimateWarning, match="at infinity"):
        best = model.fit_mle(start=fit.params)
    assert best.llf == pytest.approx(FITS["maternal-bgp"]["llf"], abs=1e-5)


def test_the_bgp_starts_from_quasi_poisson_fits(hiv):
    with pytest.warns(bc.ConvergenceWarning):
        start = bc.Model(HIV, hiv, "bgp").fit_mle("nelder-mead", maxiter=1).history.loc[0]
    x = sm.add_constant(hiv.iloc[:, 4:])
    quasi = sm.GLM(hiv.hiv, x, sm.families.Poisson()).fit(scale="X2")
    assert_allclose(start.iloc[:6], quasi.params, atol=1e-5)
    assert start["delta1"] == pytest.approx(1 - quasi.scale**-0.5, abs=1e-6)
    assert start["lambda0"] == pytest.approx(hiv.hiv.cov(hiv.aids))


def test_the_printed_bpig_estimates_are_far_from_the_maximum():
    printed = [
        -35.229,
        6.025,
        -0.117,
        0.214,
        -6.227,
        0.149,
        -27.935,
        5.208,
        -0.116,
        0.264,
        -5.961,
        0.106,
        0.009,
    ]
    assert reference_model("hiv-bpig").loglike(printed) == pytest.approx(-70594, abs=1)


WITH_EM = (
    "zero_inflated_poisson",
    "bivariate_poisson",
    "poisson_inverse_gaussian",
    "bivariate_poisson_inverse_gaussian",
)


@pytest.mark.parametrize(
    "name", [name for name, entry in FITS.items() if entry["family"] in WITH_EM]
)
def test_em_converges_to_the_maximum(name):
    fit = reference_model(name).fit_mle("em")
    assert fit.converged
    assert fit.history["llf"].diff().min() > -1e-9
    assert fit.llf == pytest.approx(FITS[name]["llf"], abs=1e-5)


def test_zip_em_and_its_complete_data_errors_are_the_papers(crabs):
    model = reference_model("crabs-zip")
    fit = model.fit_mle("em", np.zeros(6) + 0.02, cov_type="complete")
    x, y = sm.add_constant(crabs[["dark", "width"]]).to_numpy(), crabs.satellites.to_numpy()
    beta = gamma = np.zeros(3) + 0.02
    for row in fit.history[model.labels].to_numpy()[1:]:
        mu, omega = np.exp(x @ beta), expit(x @ gamma)
        z = np.where(y == 0, expit(x @ gamma + mu), 0)
        informations = x.T * (1 - z) * mu @ x, x.T * omega * (1 - omega) @ x
        beta = beta + np.linalg.solve(informations[0], x.T @ ((1 - z) * (y - mu)))
        gamma = gamma + np.linalg.solve(informations[1], x.T @ (z - omega))
        assert_allclose(row, [*beta, *gamma], atol=1e-8)
    assert_allclose(fit.latent()["extra_zero"], z, atol=1e-5)
    assert_allclose(
        fit.bse, np.sqrt(np.linalg.inv(informations).diagonal(0, 1, 2)).ravel(), rtol=1e-4
    )
    assert (fit.bse < model.fit_mle().bse).all()


def test_the_zip_papers_criteria():
    assert_allclose(list(criteria(-17.6, 8, 42).values()), [51.2, 55.6, 65.1], atol=0.05)


def test_latent_random_effect_is_the_integral(hiv):
    fit = reference_model("hiv-bpig").fit_mle()
    tau, mu = fit.params["tau"], fit.predict().to_numpy()
    for row in (0, 11):

        def joint(v, power, row=row):
            counts = stats.poisson.pmf([hiv.hiv[row], hiv.aids[row]], v * mu[row]).prod()
            return v**power * counts * stats.invgauss.pdf(v, tau, scale=1 / tau)

        first, mass = (integrate.quad(joint, 0, 30, (power,), epsabs=0)[0] for power in (1, 0))
        assert fit.latent()["random_effect"][row] == pytest.approx(first / mass)
    assert_allclose(fit.generalized_variance_ratio(), 1 + tau * mu.sum(axis=1))


@pytest.mark.parametrize("name", ["hiv-bp", "hiv-bgp"])
def test_latent_shared_count_is_the_weighted_sum(name, hiv):
    fit = reference_model(name).fit_mle()
    x, params, k = np.r_[1, hiv.iloc[11, 4:].astype(float)], fit.params, np.arange(5)
    rates = np.exp(x @ params.iloc[:6]), np.exp(x @ params.iloc[6:12]), params["lambda0"]
    weights = 1
    for z, rate, j in zip((4 - k, 4 - k, k), rates, (1, 2, 0), strict=True):
        u = rate + params.get(f"delta{j}", 0) * z
        weights = weights * rate / u * stats.poisson.pmf(z, u)
    assert fit.latent()["shared_count"][11] == pytest.approx(k @ weights / weights.sum())


def test_anderson_darling_check_of_the_random_effect():
    fit = reference_model("maternal-bpig").fit_mle()
    test = fit.random_effect_test(60, random_seed=1, progressbar=False)
    tau, effects = fit.params["tau"], fit.latent()["random_effect"]
    known = {"mu": tau, "loc": 0, "scale": 1 / tau}
    expected = stats.goodness_of_fit(stats.invgauss, effects, known_params=known, n_mc_samples=1)
    assert test.statistic == pytest.approx(expected.statistic)
    assert 0 < test.pvalue <= 1


def test_the_preliminary_checks(hiv):
    found = bc.explore(HIV, hiv)
    described = found.describe.loc[["hiv", "aids"]]
    assert_allclose(
        described[["mean", "sd", "min", "max"]],
        [[0.886, 1.278, 0, 4], [1.086, 1.173, 0, 5]],
        atol=5e-4,
    )
    assert_allclose(described["skewness"], [1.39, 1.57], atol=5e-3)
    assert found.correlation.estimate == pytest.approx(0.399, abs=5e-4)
    assert found.correlation.statistic == pytest.approx(2.50, abs=5e-3)
    assert found.correlation.pvalue == pytest.approx(0.018, abs=5e-4)
    assert found.dispersion_index.statistic == pytest.approx(125.129, abs=5e-4)
    assert found.dispersion_index.df == 67
    assert "87.108" in str(found)
    assert_allclose(found.vif, [1.231, 2.062, 1.941, 1.066, 1.208], atol=5e-4)


def test_exploration_of_one_response(crabs):
    found, poisson = bc.explore(CRABS, crabs), FITS["crabs-poisson"]
    assert found.correlation is None
    assert found.dispersion.loc["satellites", "pearson_dispersion"] == pytest.approx(
        poisson["pearson_chi2"] / 168
    )
    mu = np.exp(sm.add_constant(crabs.iloc[:, :4]) @ list(poisson["params"].values()))
    assert_allclose(found.zeros.loc["satellites"], [62, np.exp(-mu).sum()], rtol=1e-4)
    assert "zinb" in found.advice

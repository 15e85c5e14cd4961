"""Quasi-Poisson fits. In R, on MASS::ships with service > 0:

glm(incidents ~ type + factor(year) + factor(period) + offset(log(service)), quasipoisson,
    control = list(epsilon = 1e-14))
"""

import numpy as np
import pytest
from cases import real_table
from numpy.testing import assert_allclose

import bayescount as bc

SHIPS = real_table("MASS/ships").query("service > 0").eval("rate = incidents / service")
TERMS = "C(year) + C(period)"


def by_exposure(terms=f"type + {TERMS}", family="quasipoisson", **options):
    return bc.Model(f"incidents ~ {terms}", SHIPS, family, exposure="service").fit_mle(**options)


def by_weights(terms=f"type + {TERMS}", **options):
    return bc.Model(f"rate ~ {terms}", SHIPS, "quasipoisson", weights="service").fit_mle(**options)


@pytest.mark.parametrize("fitter", [by_exposure, by_weights])
def test_estimates_and_tests_are_those_of_r(fitter, tmp_path):
    fitter().save(tmp_path / "fit.nc")
    for fit in (fitter(), bc.load(tmp_path / "fit.nc")):
        assert_allclose(fit.params[:3], [-6.405901561, -0.543344301, -0.687401647], rtol=1e-6)
        assert_allclose(fit.bse[:3], [0.282761805, 0.230935865, 0.427889200], rtol=1e-6)
        assert_allclose(fit.pvalues[1:3], [0.0268079341, 0.120723934], rtol=1e-5)
        assert fit.wald_test(fit.model.labels[1]).pvalue == pytest.approx(0.0268079341, rel=1e-5)
        assert fit.pearson_chi2 / fit.df_resid == pytest.approx(1.69101012)
        assert fit.deviance == pytest.approx(38.6950515)
        test = fit.lr_test(fitter(TERMS))
        assert (test.statistic, test.pvalue) == pytest.approx((3.49943, 0.021163), abs=1e-5)
        assert fit.influence()["leverage"].max() == pytest.approx(0.695489224)
        assert_allclose(fit.residuals()[:2].iloc[:, 0], [-0.458013217, -0.390960034], rtol=1e-5)
        assert "F test of all slopes" in str(fit)
    robust = fitter(cov_type="robust").bse[:3]  # sandwich::sandwich
    assert_allclose(robust, [0.1211179314, 0.0875687023, 0.4955164127], rtol=1e-5)


@pytest.mark.parametrize(
    "fit", [by_weights, lambda: by_exposure(family="poisson", cov_type="quasi")]
)
def test_profile_intervals_and_cooks_distance_allow_for_the_dispersion(fit):
    assert_allclose(fit().rate_ratios(method="profile").iloc[2, 1:3], [0.201, 1.105], atol=5e-4)
    assert fit().influence()["cooks_distance"].max() == pytest.approx(0.308665304)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_outcomes_unit_does_not_matter(unit):
    data = SHIPS.assign(rate=SHIPS.rate * unit, service=SHIPS.service / 7)
    fit = bc.Model(f"rate ~ type + {TERMS}", data, "quasipoisson", weights="service").fit_mle()
    assert_allclose(fit.bse[:3], [0.282761805, 0.230935865, 0.427889200], rtol=1e-6)


def test_what_needs_a_likelihood_is_refused(tmp_path):
    fit = by_weights()
    assert np.isnan([fit.llf, fit.aic, fit.llnull, fit.prsquared]).all()
    calls = [fit.model.fit_map, fit.model.sample, fit.model.to_pymc, fit.simulate, fit.bootstrap]
    calls += [lambda: fit.predict(kind="zero"), lambda: fit.residuals("quantile")]
    calls += [lambda: bc.compare_models({"a": fit}), lambda: fit.model.loglike(fit.params)]
    for call in [*calls, lambda: bc.plots.rootogram(fit), lambda: bc.plots.qq(fit)]:
        with pytest.raises(bc.InputError, match="needs a distribution"):
            call()
    bc.report(fit, tmp_path / "page.html")
    assert "F test" in (tmp_path / "page.html").read_text("utf-8")

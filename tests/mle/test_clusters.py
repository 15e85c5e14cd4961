"""With G clusters, Wald tests and intervals use t and F on G - 1 degrees of freedom.

The numbers are R's, with `d` the crabs and `d$nest <- (seq_len(nrow(d)) - 1) %% 5`:

    m <- glm(satellites ~ width + dark, poisson, d)
    V <- sandwich::vcovCL(m, ~nest, type = "HC0")
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescount as bc
from bayescount.io.saving import record

CRABS = bc.datasets.load("horseshoe_crabs").assign(nest=lambda t: t.index % 5)
T = stats.t.ppf(0.975, 4)


def clustered(family="poisson", terms="width + dark", data=CRABS):
    model = bc.Model(f"satellites ~ {terms}", data, family)
    return model.fit_mle(cov_type="cluster", groups="nest")


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_coefficients_and_means_match_r(family):
    fit = clustered(family)
    # lmtest::coeftest(m, V, df = 4); lmtest::coefci(m, vcov. = V, df = 4)
    assert_allclose(fit.pvalues, [0.002970863064, 0.000651548853, 0.308840190123], rtol=1e-5)
    assert_allclose(fit.conf_int().iloc[1], [0.106140606, 0.192202321], rtol=1e-6)
    assert_allclose(fit.rate_ratios().iloc[2, 1:3].tolist(), [0.407677117, 1.44328602], rtol=1e-6)
    # W <- lmtest::waldtest(m, vcov = V, test = "Chisq")$Chisq[2]; pf(W / 2, 2, 4, lower = FALSE)
    test = fit.wald_test(["width", "dark"])
    assert_allclose([test.statistic, test.pvalue], [46.69230631, 0.00168709408], rtol=1e-5)
    assert test.reference == "F(2, 4)"
    assert_allclose(fit.anova("wald").pvalue, fit.pvalues[1:])
    # e <- emmeans(m, "dark", vcov. = V, df = 4, type = "response"); pairs(e, reverse = TRUE)
    assert_allclose(fit.means("dark", over="grid").upper, [3.85480251, 3.71949891], rtol=1e-6)
    for adjust in ("none", "tukey"):
        compared = fit.pairwise("dark", adjust=adjust).iloc[0]
        assert_allclose(compared, [0.76706889, 0.407677117, 1.44328602, 0.30884019], rtol=1e-5)


def test_effects_predictions_and_the_summary_use_t():
    fit = clustered()
    effects = fit.marginal_effects()
    assert_allclose(effects.upper - effects.effect, T * effects.se)
    row = np.array([1, 26, 1])
    error = np.sqrt(row @ fit.cov_params() @ row)
    predicted = fit.predict({"width": 26, "dark": 1}, "parameters", interval=0.95)
    assert_allclose(predicted.mu_upper, np.exp(row @ fit.params + T * error), rtol=1e-6)
    assert "5, so t and F have 4 df" in str(fit)
    assert "F = 46.692 on 2 df, p = 0.00169" in str(fit)
    assert "t(4)" in " ".join(fit.notes)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_likelihood_ratio_tests_take_no_degrees_of_freedom_from_the_clusters(family):
    plain = bc.Model("satellites ~ width + dark", CRABS, family).fit_mle().lr_test()
    test = clustered(family).lr_test()
    assert (test.reference, test.pvalue) == (plain.reference, pytest.approx(plain.pvalue))


def test_a_dispersion_on_the_boundary_gets_a_one_sided_t_test():
    fit = clustered("nb")
    assert_allclose(fit.wald_test("alpha").pvalue, stats.t.sf(fit.tvalues["alpha"], 4))


def test_more_restrictions_than_degrees_of_freedom_are_refused():
    with pytest.raises(bc.InputError, match="5 can test at most 4"):
        clustered(terms="bs(width, df=5)").wald_test("beta_satellites")


@pytest.mark.parametrize(("count", "has_key"), [(40, True), (5, False), (29, False), (30, False)])
def test_the_number_of_clusters_survives_saving(count, has_key, tmp_path, monkeypatch):
    fit, encode = clustered(data=CRABS.assign(nest=CRABS.index % count)), record.encode_estimate

    def as_in_older_files(*arguments):
        own, arrays = encode(*arguments)
        return {key: value for key, value in own.items() if key != "clusters"}, arrays

    if not has_key:
        monkeypatch.setattr(record, "encode_estimate", as_in_older_files)
    fit.save(tmp_path / "fit.nc")
    loaded, is_known = bc.load(tmp_path / "fit.nc"), has_key or count < 30
    reference = stats.t(count - 1) if is_known else stats.norm
    assert_allclose(loaded.pvalues, 2 * reference.sf(fit.tvalues.abs()))
    assert ("30 clusters or more" in str(loaded)) != is_known


@pytest.mark.slow
def test_four_clusters_reject_a_true_null_about_as_often_as_they_should():
    generator, nest, rejected = np.random.default_rng(0), np.repeat(np.arange(4), 25), []
    for _ in range(400):
        x = generator.normal(size=100)
        mean = np.exp(1 + 0.3 * generator.normal(size=4)[nest] * x)
        data = pd.DataFrame({"satellites": generator.poisson(mean), "x": x, "nest": nest})
        rejected.append(clustered(terms="x", data=data).pvalues.iloc[1] < 0.05)
    assert 0.02 < np.mean(rejected) < 0.10

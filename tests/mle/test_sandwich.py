"""Robust errors that the data cannot supply, and intervals that ignore them."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import QUIET, messy_counts, model_for
from numpy.testing import assert_allclose

import bayescount as bc

DATA = messy_counts(n=90).assign(site=lambda d: d.index // 6)
ONE_ROW = DATA.assign(g=DATA.g.where(DATA.index != DATA.y1.idxmax(), "single"))


@pytest.mark.parametrize("family", ["poisson", "nb", "zip", "quasipoisson"])
@pytest.mark.parametrize("terms", ["0 + g + x", "g + x"])
def test_a_level_of_one_row_has_no_robust_error(family, terms, tmp_path):
    model_for(family, ONE_ROW, terms).fit_mle(cov_type="robust").save(tmp_path / "fit.nc")
    fit = bc.load(tmp_path / "fit.nc")
    single = fit.params.index.str.contains("single")
    assert list(fit.bse.isna()) == list(fit.pvalues.isna()) == list(single)
    assert "no robust standard error" in str(fit)
    with pytest.raises(bc.InputError, match="no robust Wald test"):
        fit.wald_test(list(fit.params.index[single]))
    assert list(fit.predict(interval=0.95)["y1_lower"].isna()) == list(ONE_ROW.g == "single")


@pytest.mark.parametrize("sites", ["site", "site // 5"])
def test_a_level_within_one_cluster_has_no_clustered_error(sites):
    data = DATA.assign(g=DATA.g.where(DATA.site != 3, "local"))
    fit = model_for("poisson", data, "g + x").fit_mle(cov_type="cluster", groups=sites)
    assert list(fit.bse.index[fit.bse.isna()]) == ["beta_y1[g[T.local]]"]


def test_a_slope_beside_an_effect_for_each_cluster_keeps_its_error():
    ours = model_for("poisson", DATA, "C(site) + x").fit_mle(cov_type="cluster", groups="site")
    options = {"groups": DATA.site, "use_correction": False}
    theirs = smf.poisson("y1 ~ C(site) + x", DATA).fit(cov_type="cluster", cov_kwds=options, disp=0)
    assert_allclose(ours.bse.dropna(), theirs.bse["x"] * np.sqrt(15 / 14), rtol=1e-5)


@pytest.mark.parametrize("method", ["profile", "bootstrap"])
def test_intervals_that_trust_the_family_warn_under_robust_errors(method):
    options = {"replicates": 20, **QUIET} if method == "bootstrap" else {}
    with pytest.warns(bc.EstimateWarning, match="ignores cov_type='robust'"):
        model_for("poisson", DATA).fit_mle(cov_type="robust").conf_int(method=method, **options)

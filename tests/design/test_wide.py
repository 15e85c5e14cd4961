"""Factors with many levels, which are kept sparse. The dense path gives the right answers."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import QUIET, allowing, grouped_counts
from numpy.testing import assert_allclose

import bayescount as bc
from bayescount.design.matrices import terms

DATA = grouped_counts(levels=70, size=20).assign(t=lambda table: 2000.0 + table.year)


def sparse_and_dense(monkeypatch, formula, family, data=DATA, **options):
    sparse = bc.Model(formula, data, family, **options)
    with monkeypatch.context() as patch:
        patch.setattr(terms, "WIDE", 10**6)
        dense = bc.Model(formula, data, family, **options)
    assert type(sparse._design.likelihood.predictors) is not type(
        dense._design.likelihood.predictors
    )
    return sparse, dense


def test_against_statsmodels():
    fit = bc.Model("y1 ~ site + x", DATA, "poisson").fit_mle()
    expected = smf.poisson("y1 ~ site + x", DATA).fit(disp=0)
    assert fit.model.labels == [f"beta_y1[{name}]" for name in expected.params.index]
    assert_allclose(fit.params, expected.params, atol=1e-7)
    assert_allclose(fit.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y1 ~ t + I(t^2) + site + x", "nb", {"weights": "region + 1"}),
        ("y1 ~ 0 + site", "gp", {"offset": "x / 5"}),
        ("y1 ~ site * x + C(year)", "poisson", {}),
        ("y1 ~ relevel(site, 's07') + (1 | year)", "poisson", {}),
        (["y1 ~ site + x", "omega ~ x"], "hurdle_poisson", {}),
        ("y1 + y2 ~ x + site", "bpig", {}),
        ("level ~ x + site", "ordered_probit", {}),
    ],
)
def test_a_sparse_fit_is_the_dense_one(monkeypatch, formula, family, options):
    ours, expected = (
        m.fit_mle() for m in sparse_and_dense(monkeypatch, formula, family, **options)
    )
    assert ours.model.labels == expected.model.labels
    assert ours.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose((ours.params - expected.params) / expected.bse, 0, atol=1e-5)
    assert_allclose(ours.bse, expected.bse, rtol=1e-5)
    new = DATA.iloc[::97]
    assert_allclose(ours.predict(new, interval=0.9), expected.predict(new, interval=0.9), rtol=1e-5)


def test_what_follows_a_sparse_fit(monkeypatch, tmp_path):
    def results(model):
        fit = model.fit_mle()
        fit.save(tmp_path / "fit.nc")
        clustered = model.fit_mle(cov_type="cluster", groups="site")
        return [
            [fit.lr_test().statistic, fit.lr_test("beta_y1[x]").statistic],
            fit.conf_int(method="profile", parameters="beta_y1[site[T.s05]]"),
            fit.marginal_effects("x").drop(columns="kind"),
            fit.influence(),
            fit.bootstrap(3, **QUIET).params,
            model.fit_mle(cov_type="robust").bse,
            clustered.bse,
            model.fit_map().params,
            bc.load(tmp_path / "fit.nc").bse,
        ]

    ours, expected = map(results, sparse_and_dense(monkeypatch, "y1 ~ x + site", "nb"))
    for one, other in zip(ours, expected, strict=True):
        assert_allclose(one, other, rtol=1e-4, atol=1e-6)


def test_empty_cells_a_level_of_zeros_and_a_duplicate(monkeypatch):
    data = DATA.assign(half=np.where(DATA.x > 0, "a", "b"), y1=DATA.y1 + 1)
    data = data.query("not (site == 's09' and half == 'b')")
    with pytest.warns(bc.DataWarning, match=r"site\[T.s09\]:half\[T.b\] cannot be estimated"):
        sparse, dense = sparse_and_dense(monkeypatch, "y1 ~ site * half", "poisson", data)
    assert sparse.fit_mle().llf == pytest.approx(dense.fit_mle().llf)
    with pytest.raises(bc.InputError, match="no prediction for site = s09"):
        sparse.fit_mle().predict({"site": "s09", "half": "b"})
    zeros = DATA.assign(y1=DATA.y1.mask(DATA.site == "s11", 0))
    with pytest.warns(bc.EstimateWarning, match="no finite estimate"):
        fit = bc.Model("y1 ~ x + site", zeros, "poisson").fit_mle()
    assert fit.converged and fit.unbounded == ["beta_y1[site[T.s11]]"]
    with pytest.raises(bc.InputError, match="region duplicates"):
        bc.Model("y1 ~ site + region", DATA, "poisson")


def test_memory_does_not_grow_with_rows_times_levels():
    rng, n = np.random.default_rng(0), 60_000
    data = pd.DataFrame({"y": rng.poisson(3, n), "g": pd.Categorical(rng.integers(1100, size=n))})
    tracemalloc.start()
    fit = bc.Model("y ~ g", data, "poisson").fit_mle()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * 1100 / 2
    means = data.groupby("g", observed=True).y.mean()
    assert_allclose(fit.params.iloc[1:], np.log(means / means.iloc[0]).iloc[1:], atol=1e-7)


@pytest.mark.slow
def test_the_posterior_of_a_sparse_design_is_near_its_mode():
    model = bc.Model("y1 ~ x + site", DATA, "nb")
    with allowing(bc.SamplingWarning):
        posterior = model.sample(500, 2, **QUIET)
    gaps = (posterior.params - model.fit_map().params) / posterior.draws.std()
    assert_allclose(gaps.drop("alpha"), 0, atol=0.5)  # a joint mode understates a dispersion

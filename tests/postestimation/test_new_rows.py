"""New rows of groups that the fit did not see, and new rows with missing values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import bayescount as bc

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not see")


def sites():
    generator, site = np.random.default_rng(3), np.repeat(np.arange(20), 8)
    x, years = generator.normal(size=160), generator.uniform(0.5, 2, 160)
    mean = years * np.exp(1 + 0.3 * x + 0.5 * generator.normal(size=20)[site])
    y = generator.negative_binomial(5, 5 / (5 + mean))
    return pd.DataFrame({"y": y, "x": x, "years": years, "site": site})


SITES = sites()
NEW = pd.DataFrame({"x": [0.0, 0.0, 1.0], "site": [99, 3, 98]})


def ends(table, name):
    return table[[f"{name}_lower", f"{name}_upper"]].to_numpy()


@pytest.mark.parametrize(
    "how",
    ["fit_mle", *(pytest.param(how, marks=pytest.mark.slow) for how in ("fit_map", "sample"))],
)
def test_a_new_groups_parameter_and_zeros_have_the_interval_of_its_mean(how):
    model = bc.Model("y ~ x + (1 | site)", SITES, "poisson")
    fit = model.sample(500, 2, 0, False) if how == "sample" else getattr(model, how)()
    new = NEW.drop(1)
    of_mean = ends(fit.predict(new, interval=0.95), "y")
    assert (of_mean[:, 1] > 5 * of_mean[:, 0]).all()
    assert_allclose(ends(fit.predict(new, "parameters", interval=0.95), "mu"), of_mean, rtol=1e-4)
    zeros = ends(fit.predict(new, "zero", interval=0.95), "y")
    assert_allclose(-np.log(zeros[:, ::-1]), of_mean, rtol=1e-3)
    together = fit.predict(NEW, "zero", interval=0.95)
    for row in NEW.index:
        assert_allclose(fit.predict(NEW.loc[[row]], "zero", interval=0.95), together.loc[[row]])


def test_a_new_groups_probabilities_match_simulated_groups():
    fit = bc.Model("y ~ x + (1 | site)", SITES, "nb").fit_mle()
    generator, labels = np.random.default_rng(0), ["beta_y[Intercept]", "alpha"]
    intercept, alpha = generator.multivariate_normal(
        fit.params[labels], fit.cov_params().loc[labels, labels], 100_000
    ).T
    mu = np.exp(intercept + fit.params.iloc[-1] * generator.normal(size=len(alpha)))
    size = 1 / np.maximum(alpha, 1e-6)
    probabilities = stats.nbinom.pmf(np.arange(7)[:, None], size, size / (size + mu))
    found = fit.predict(NEW[:1], "pmf", interval=0.9, max_count=6)
    assert_allclose(found["lower"].iloc[0], np.quantile(probabilities, 0.05, axis=1), atol=0.004)
    assert_allclose(found["upper"].iloc[0], np.quantile(probabilities, 0.95, axis=1), atol=0.004)
    parameters = fit.predict(NEW, "parameters", interval=0.9)
    assert_allclose(parameters.alpha_upper, parameters.alpha_upper[1])


def test_the_average_over_groups_keeps_its_narrow_interval():
    fit = bc.Model("y ~ x + (1 | site)", SITES, "poisson").fit_mle()
    mean, mu = (
        fit.predict(NEW, kind, interval=0.95, effects="average") for kind in ("mean", "parameters")
    )
    assert_allclose(mu, mean, rtol=1e-6)
    assert (mean.y_upper < 2 * mean.y_lower).all()


INCOMPLETE = pd.DataFrame(
    {"x": [np.nan, 0.5, 1, 0, -1], "years": [1, 2, None, 1, 1], "site": [1, 2, 3, None, 4]},
    index=list("aabcc"),
)
COMPLETE = np.array([False, True, False, False, True])


@pytest.fixture(scope="module")
def dropping():
    model = bc.Model("y ~ x + (1 | site)", SITES, "poisson", exposure="years", missing="drop")
    return model.fit_mle()


@pytest.mark.parametrize(
    "options", [{}, {"interval": 0.9, "of": "count"}, {"kind": "pmf", "interval": 0.9}]
)
def test_rows_with_missing_values_are_predicted_as_nan(dropping, options):
    found = dropping.predict(INCOMPLETE, **options)
    assert found.index.equals(INCOMPLETE.index)
    assert found[~COMPLETE].isna().all(axis=None)
    assert_allclose(found[COMPLETE], dropping.predict(INCOMPLETE[COMPLETE], **options))


def test_only_the_values_that_are_needed_count(dropping):
    assert dropping.predict(INCOMPLETE, effects="zero").y.notna().tolist() == [0, 1, 0, 1, 1]
    assert dropping.predict({"x": None, "years": 1, "site": 1}).y.isna().tolist() == [True]
    with pytest.raises(bc.InputError, match="need a column 'years'"):
        dropping.predict(INCOMPLETE.drop(columns="years"))
    with pytest.raises(bc.InputError, match="missing value"):
        bc.Model("y ~ x", SITES, "poisson").fit_mle().predict(INCOMPLETE)


def test_rows_with_missing_values_are_simulated_as_nan(dropping, tmp_path):
    dropping.save(tmp_path / "fit.nc")
    found = bc.load(tmp_path / "fit.nc").simulate(INCOMPLETE, 3, random_seed=1)
    assert found.y.notna().tolist() == COMPLETE.tolist() * 3
    expected = dropping.simulate(INCOMPLETE[COMPLETE], 3, random_seed=1)
    assert_frame_equal(found.dropna(), expected, check_dtype=False)


def test_simulated_ordered_levels_keep_their_type_beside_missing_values():
    data = SITES.assign(y=pd.cut(SITES.y, [-1, 1, 4, 99], labels=["low", "mid", "high"]))
    found = bc.Model("y ~ x", data, "ordered_logit", missing="drop").fit_mle().simulate(INCOMPLETE)
    assert found.y.dtype == data.y.dtype
    assert found.y.isna().tolist() == INCOMPLETE.x.isna().tolist()

"""What a GLMM's fit can do. R's numbers are from glmmTMB 1.1.5 on the same models."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import ALL, QUIET, allowing, differences, grouped_counts, model_for, reference_model
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayescount as bc
from bayescount.cli import main

DATA = grouped_counts()
SD = "sd_subject[y:Intercept]"


@pytest.fixture(scope="module")
def epil():
    return reference_model("epil-nb").fit_mle(integration="laplace")


@pytest.fixture(scope="module")
def random_slopes():
    return reference_model("epil-slope").fit_mle(integration="laplace")


@pytest.fixture(scope="module")
def pair():
    return bc.Model("y1 + y2 ~ x + (1 | site)", DATA, "poisson", dependence="none").fit_mle()


def test_conditional_modes_and_their_standard_errors(epil, random_slopes):
    table = epil.group_effects()  # as.data.frame(ranef(m))
    assert list(table) == ["estimate", "se", "lower", "upper"]
    ours = table.loc["subject"].loc[[1, 25, 58], ["estimate", "se"]]
    expected = [[0.0356927, 0.2848084], [0.8181737, 0.2243314], [-0.8099932, 0.3825846]]
    assert_allclose(ours, expected, atol=2e-5)
    ours = random_slopes.group_effects().loc["subject"].loc[1, ["estimate", "se"]]
    assert list(ours.index) == ["y:Intercept", "y:period"]
    assert_allclose(ours, [[0.2732068, 0.4128631], [-0.0370227, 0.1274421]], atol=2e-5)


@pytest.mark.parametrize(
    ("effects", "link", "errors"),
    [
        ("fitted", [1.2627986, 3.3344650, 0.7816340], [0.2716911, 0.1964835, 0.3043666]),
        ("zero", [1.2271059, 2.5162913, 0.7106842], [0.1514019, 0.1633163, 0.1850067]),
    ],
)
def test_predictions(epil, effects, link, errors):  # predict(m, se.fit = TRUE), and re.form = NA
    ours = np.log(epil.predict(epil.model.data.iloc[[0, 99, 235]], interval=0.95, effects=effects))
    assert_allclose(ours.y, link, atol=2e-5)
    assert_allclose((ours.y_upper - ours.y_lower) / 2 / 1.959964, errors, atol=2e-5)


def test_the_average_over_groups_is_lognormal(random_slopes):
    new = pd.DataFrame({"lbase": 0.5, "trt": "placebo", "period": [1, 4]})

    def log_mean(params):
        b0, b1, _, b3, s0, s1, r = params
        t = new.period.to_numpy()
        return b0 + 0.5 * b1 + b3 * t + (s0**2 + 2 * r * s0 * s1 * t + (s1 * t) ** 2) / 2

    ours = np.log(random_slopes.predict(new, interval=0.95, effects="average"))
    assert_allclose(ours.y, log_mean(random_slopes.params), atol=1e-7)
    jacobian = differences(log_mean, random_slopes.params).T
    errors = np.sqrt(np.diag(jacobian @ random_slopes.cov_params().to_numpy() @ jacobian.T))
    assert_allclose((ours.y_upper - ours.y) / 1.959964, errors, rtol=1e-5)


def test_moments_and_probabilities_over_groups(pair):
    new, (a0, a1, b0, b1, s, t, r) = {"x": 1.0}, pair.params
    means = np.exp([a0 + a1 + s**2 / 2, b0 + b1 + t**2 / 2])
    variances = means + means**2 * np.expm1([s**2, t**2])
    assert_allclose(pair.predict(new, "variance", effects="average").iloc[0], variances, rtol=1e-6)
    correlation = means.prod() * np.expm1(r * s * t) / np.sqrt(variances.prod())
    assert pair.predict(new, "correlation", effects="average").iloc[0, 0] == pytest.approx(
        correlation
    )
    pmf = pair.predict(new, "pmf", max_count=60, effects="average")["y1"].iloc[0]
    for count in (0, 5, 60):

        def mixed(z, count=count):
            return stats.poisson.pmf(count, np.exp(a0 + a1 + s * z)) * stats.norm.pdf(z)

        assert pmf[count] == pytest.approx(integrate.quad(mixed, -8, 8, epsabs=0)[0], rel=1e-5)
    joint = pair.predict(new, "joint_pmf", max_count=70, effects="average").iloc[0].unstack()
    assert_allclose(joint.sum(axis=1)[:6], pmf[:6], rtol=1e-4)


def test_an_unseen_level_is_a_new_group(epil):
    new = epil.model.data.iloc[[0, 0]].assign(subject=[1, 999])
    with pytest.warns(bc.DataWarning, match="did not see subject 999"):
        table = epil.predict(new, interval=0.95)
    assert_allclose(table.iloc[0], epil.predict(interval=0.95).iloc[0])
    assert table.y.iloc[1] == pytest.approx(epil.predict(new, effects="average").y.iloc[1])
    half_width = 1.959964 * np.hypot(0.1514019, 0.4640053)  # R's SE of the typical group, and SD
    assert_allclose(
        np.log(table.iloc[1, 1:]), 1.2271059 + np.array([-1, 1]) * half_width, atol=1e-4
    )
    with pytest.raises(bc.InputError, match=r"need a column 'subject'.*effects='zero'"):
        epil.predict(new.drop(columns="subject"))


def test_simulated_rows_of_one_new_group_share_its_effect(pair):
    new = pd.DataFrame({"x": 0.0, "site": ["new", "new", "other"]})
    with allowing(bc.DataWarning):
        draws = pair.simulate(new, 20_000, random_seed=0).y1.unstack()
    level, sd = pair.params.iloc[[0, 4]]
    shared = np.exp(2 * level + sd**2) * np.expm1(sd**2)
    assert draws.cov().loc[0, 1] == pytest.approx(shared, rel=0.12)
    assert abs(draws.corr().loc[0, 2]) < 0.03
    known = pair.simulate(draws=2000, random_seed=0).groupby(level=1).mean()
    assert_allclose(known, pair.predict(), rtol=0.15)


def test_a_marginal_effect_follows_each_groups_own_slope(random_slopes):
    data = random_slopes.model.data
    own = random_slopes.group_effects().estimate.xs("y:period", level="effect").loc["subject"]
    expected = np.mean(
        random_slopes.predict().y * (random_slopes.params["beta_y[period]"] + data.subject.map(own))
    )
    effect = random_slopes.marginal_effects("period").iloc[0]
    assert effect.effect == pytest.approx(expected, rel=1e-6)
    # Over so short a step, the contrast has the same standard error by another route.
    contrast = random_slopes.contrast("period", 2.51, 2.49).iloc[0]
    assert contrast.se / 0.02 == pytest.approx(effect.se, rel=0.1)


def test_leverage_adds_up_the_variances_of_the_fitted_values(random_slopes):
    ends = random_slopes.predict(interval=0.95)
    variances = (np.log(ends.y_upper / ends.y) / 1.959964) ** 2
    assert_allclose(random_slopes.influence().leverage, ends.y * variances, rtol=1e-5)


def test_profile_intervals(epil):  # confint(m, method = "uniroot")
    ends = epil.conf_int(method="profile", parameters=[SD, "beta_y[lbase]"])
    assert_allclose(ends, [[0.3521097, 0.6051806], [0.6233000, 1.1442341]], atol=1e-4)


def test_likelihood_ratio_tests(epil, random_slopes):
    assert epil.llnull == pytest.approx(-657.27168, abs=1e-4)  # y ~ (1 | subject)
    without = bc.Model("y ~ lbase * trt + lage + V4", epil.model.data, "nb").fit_mle()
    for test in (epil.lr_test(SD), epil.lr_test(without)):
        assert test.statistic == pytest.approx(2 * (647.17889 - 624.95712), abs=1e-4)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    terms = "y ~ lbase + trt + period + "
    level = bc.Model(f"{terms}(1 | subject)", random_slopes.model.data, "poisson").fit_mle()
    for test in (random_slopes.lr_test("sd_subject[y:period]"), random_slopes.lr_test(level)):
        assert (test.statistic, test.df) == (
            pytest.approx(2 * (667.45246 - 657.16558), abs=1e-4),
            2,
        )
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())
    apart = bc.Model(f"{terms}(period || subject)", random_slopes.model.data, "poisson").fit_mle()
    for test in (
        random_slopes.lr_test("cor_subject[y:Intercept|y:period]"),
        random_slopes.lr_test(apart),
    ):
        assert test.statistic == pytest.approx(2 * (661.00086 - 657.16558), abs=1e-4)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))
    with pytest.raises(bc.InputError, match="not nested"):
        apart.lr_test(bc.Model("y ~ (1 | period)", random_slopes.model.data, "poisson").fit_mle())


def test_a_pair_against_its_separate_fits(pair):
    parts = [bc.Model(f"{y} ~ x + (1 | site)", DATA, "poisson").fit_mle() for y in ("y1", "y2")]
    test = pair.lr_test(parts)
    assert test.df == 1
    assert test.statistic == pytest.approx(pair.lr_test(pair.model.labels[-1]).statistic, abs=5e-3)
    assert list(bc.compare_models({"apart": parts, "joint": pair}).index) == ["joint", "apart"]


def test_the_bootstrap_draws_new_groups(epil):
    assert_allclose(epil.bootstrap(120, **QUIET).bse, epil.bse, rtol=0.25)
    assert epil.lr_test(SD, method="bootstrap", replicates=19, **QUIET).pvalue == 0.05


@pytest.mark.parametrize("family", ALL)
def test_every_family_predicts_checks_and_saves(family, tmp_path):
    fit = model_for(family, DATA, "x + (1 | site)").fit_mle(integration=3)
    fit.save(tmp_path / "fit.nc")
    new = DATA.iloc[:2]
    for copy in (bc.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        assert_allclose(copy.group_effects(), fit.group_effects(), atol=1e-6)
    draws = fit.simulate(new, 6000, random_seed=0, effects="average").groupby(level=1)
    errors = np.sqrt(fit.predict(new, "variance", effects="average") / 6000)
    assert_allclose((draws.mean() - fit.predict(new, effects="average")) / errors, 0, atol=4)
    assert 0.7 < fit.residuals("quantile", random_seed=0).std().min() < 1.6
    assert 3 < fit.influence().leverage.sum() < len(fit.params) + 50


def test_plots_and_the_report_show_names_as_text(tmp_path):
    data = DATA.assign(site=DATA.site.replace("s03", "<b>$x_1$")).rename(columns={"year": "<i>"})
    fit = bc.Model("y1 ~ x + (1 + x | site) + (1 | `<i>`)", data, "nb").fit_mle()
    axes = bc.plots.group_effects(fit)
    assert len(axes) == 3
    assert r"<b>\$x_1\$" in [label.get_text() for label in axes[0].get_yticklabels()]
    assert_allclose(axes[2].lines[0].get_xdata(), np.sort(fit.group_effects().estimate.iloc[-6:]))
    assert len(bc.plots.estimates(fit).get_yticklabels()) == 6
    bc.report(fit, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<h2>Groups</h2>" in page and "in x is associated with" in page
    assert "<i>" not in page and "sd_site[y1:x] = 0" in page


def test_the_command_line(tmp_path, capsys):
    DATA.to_csv(tmp_path / "counts.csv", index=False)
    arguments = ["--family", "nb,poisson", "--dependence", "none", "--integration", "5", "--json"]
    assert main(["fit", str(tmp_path / "counts.csv"), "y1 + y2 ~ x + (1 | site)", *arguments]) == 0
    record = json.loads(capsys.readouterr().out)
    model = bc.Model("y1 + y2 ~ x + (1 | site)", DATA, ["nb", "poisson"], dependence="none")
    assert record["llf"] == pytest.approx(model.fit_mle(integration=5).llf)
    assert record["integration"] == 5 and len(record["group_effects"]) == 50


def test_a_saved_group_term_is_checked_like_any_other(tmp_path):
    bc.Model("y1 ~ (1 | {site.map(lambda s: s[:2])})", DATA, "poisson").fit_mle().save(
        tmp_path / "f.nc"
    )
    with pytest.raises(bc.InputError, match="trusted=True"):
        bc.load(tmp_path / "f.nc")

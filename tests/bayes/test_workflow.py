"""Priors seen and tested, LOO with refits, and disagreements in words."""

import json
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from by_grid import FEW, drawn, grid, normal_priors, poisson_rows
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

import bayescount as bc
from bayescount.bayes.priors.scalar import _QUICK_DENSITIES, _SCALED, LKJ, from_pymc
from bayescount.cli import main
from bayescount.support import compat

OUTLIER = pd.concat([FEW, pd.DataFrame({"x": [7.0], "y": [400]})], ignore_index=True)


def left_out(table):
    """Each row's log predictive probability, and P(Y < y), given the other rows."""
    (a, b), _ = grid((-0.5, 2), (-0.6, 1.7), points=700)
    rows = poisson_rows(table, a, b)
    logp = rows.logpmf(table["y"])
    joint = logp.sum(axis=1) + stats.norm.logpdf(a, 0, 2) + stats.norm.logpdf(b, 0, 1)
    weights = softmax(joint[:, None] - logp, axis=0)
    return np.log((weights * np.exp(logp)).sum(axis=0)), (weights * rows.cdf(table["y"] - 1)).sum(
        axis=0
    )


@pytest.fixture(scope="module")
def outlier():
    return drawn(normal_priors(OUTLIER))


def test_refits_give_the_exact_terms(outlier):
    expected = left_out(OUTLIER)[0]
    with pytest.warns(UserWarning, match="Pareto"):
        rough = outlier.loo()
    assert "refit=True" in str(rough)
    exact = outlier.loo(refit=True)
    terms, effective = compat.elpd_parts(exact)
    assert exact.refitted == [12]
    assert not exact.warning
    assert_allclose(terms[:12], expected[:12], atol=0.05)
    assert terms[12] == pytest.approx(expected[12], abs=0.4)  # few draws of its mean come near 400
    assert abs(terms[12] - expected[12]) < abs(compat.elpd_parts(rough)[0][12] - expected[12])
    assert effective + terms.sum() == pytest.approx(
        np.sum(compat.elpd_parts(rough)[0]) + compat.elpd_parts(rough)[1]
    )
    table = bc.compare_models({"x": outlier}, refit=True)
    assert table.loc["x", ["elpd_loo", "high_pareto_k"]].tolist() == [pytest.approx(terms.sum()), 0]


def test_loo_pit_lies_within_each_counts_step(outlier):
    logp, below = left_out(OUTLIER)
    with pytest.warns(bc.SamplingWarning, match="1 of 13 rows"):
        outlier.loo_pit()
    values = outlier.loo_pit(refit=True)["y"]
    assert (values > below - 0.03).all()
    assert (values < below + np.exp(logp) + 0.03).all()


@pytest.mark.filterwarnings("ignore::bayescount.SamplingWarning")
def test_loo_pit_of_a_pair_shows_which_response_is_wrong():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.poisson(9, 400), "b": rng.binomial(10, 0.9, 400)})
    posterior = drawn(bc.Model("a + b ~ 1", table, "bpig"))
    values = posterior.loo_pit()
    assert stats.kstest(values["a"], "uniform").pvalue > 0.01
    assert stats.kstest(values["b"], "uniform").pvalue < 1e-6
    ax = bc.plots.loo_pit(posterior)
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["95% band", "a", "b"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayescount.SamplingWarning")
def test_a_group_is_left_out_exactly():
    table = pd.DataFrame({"g": np.arange(18) // 3, "y": [3, 4, 2] * 5 + [19, 22, 25]})
    model = bc.Model("y ~ 1 + (1 | g)", table, "poisson", priors={"beta_y": pm.Normal.dist(1, 0.5)})
    found = drawn(model).loo(leave_out="group", refit=True)
    (mean, sd), _ = grid((-1, 3.5), (0, 5), points=150)
    z = np.linspace(-7, 7, 561)
    rates = np.exp(mean[:, None] + sd[:, None] * z)
    usual, odd = (
        logsumexp(
            sum(stats.poisson.logpmf(y, rates) for y in counts), axis=1, b=stats.norm.pdf(z) / 40
        )
        for counts in ([3, 4, 2], [19, 22, 25])
    )
    weights = softmax(5 * usual + stats.norm.logpdf(mean, 1, 0.5) + stats.t.logpdf(sd, 3))
    assert found.refitted == [5]
    assert compat.elpd_parts(found)[0][5] == pytest.approx(logsumexp(odd, b=weights), abs=0.4)


def test_the_prior_before_any_fit(tmp_path):
    prior = normal_priors(FEW).sample_prior(4000, random_seed=0)
    assert stats.kstest(prior.draws["beta_y[Intercept]"], stats.norm(0, 2).cdf).pvalue > 0.01
    assert_allclose(prior.conf_int().loc["beta_y[x]"], [-1.96, 1.96], atol=0.12)
    zeros = (prior.idata["prior_predictive"]["y"].values[0, :, 4] == 0).mean()  # x is 0 there
    assert zeros == pytest.approx(
        stats.norm(0, 2).expect(lambda a: np.exp(-np.exp(min(a, 50)))), abs=0.02
    )
    assert prior.check().loc["zeros", "observed"] == 1
    assert "share of zeros" in str(prior)
    prior.save(tmp_path / "prior.nc")
    loaded = bc.load(tmp_path / "prior.nc")
    assert isinstance(loaded, bc.PriorResult)
    assert loaded.draws.equals(prior.draws)
    with pytest.raises(bc.InputError, match="proper priors"):
        bc.Model("y ~ x", FEW, "poisson", priors="flat").sample_prior()


def test_the_plots_take_a_prior(hiv_fits):
    prior = hiv_fits[0].model.sample_prior(200, random_seed=0)
    first, _ = bc.plots.predictive(prior, tables=7)
    assert len(first.lines) == 8
    assert first.lines[-1].get_xdata()[-1] == hiv_fits[0].model.data["hiv"].max()
    legend = bc.plots.estimates(prior, hiv_fits[2]).get_legend().get_texts()
    assert [each.get_text() for each in legend] == ["posterior mean", "prior mean"]
    assert bc.plots.parameter("tau", prior).get_xlim()[1] > 5
    assert len(bc.plots.rootogram(prior)) == 2
    assert bc.plots.effect(prior, "insured") is not None


@pytest.mark.parametrize("name", sorted(set(_QUICK_DENSITIES) - {"Flat", LKJ} | _SCALED))
def test_densities_and_widths_are_pymcs(name):
    def variable(scale):
        given = {
            "Beta": {"alpha": 2, "beta": 3},
            "Uniform": {"lower": 0.1, "upper": 0.9},
            "Exponential": {"lam": 1 / scale},
            "Gamma": {"alpha": 2, "beta": 1 / scale},
            "Cauchy": {"alpha": 1, "beta": scale},
            "HalfCauchy": {"beta": scale},
            "HalfNormal": {"sigma": scale},
            "HalfStudentT": {"nu": 3, "sigma": scale},
            "StudentT": {"nu": 3, "mu": 1, "sigma": scale},
            "Laplace": {"mu": 1, "b": scale},
            "Logistic": {"mu": 1, "s": scale},
        }
        return getattr(pm, name).dist(**given.get(name, {"mu": 1, "sigma": scale}))

    [prior], values = from_pymc("x", variable(0.5), 1), np.array([0.2, 0.7])
    expected = pm.logp(variable(2.0), values).eval(mode="FAST_COMPILE")
    assert_allclose(prior.widened(4).log_density(values), expected, rtol=1e-6)


def test_the_log_prior_serves_arviz(outlier):
    draws = outlier.draws.to_numpy()
    expected = stats.norm.logpdf(draws, 0, [2, 1]).sum(axis=1)
    assert_allclose(outlier.idata["log_prior"]["beta_y"].values.ravel(), expected)
    ours = outlier.prior_sensitivity()
    for component in ("prior", "likelihood"):
        theirs = compat.power_scaling(outlier.idata, component)["beta_y"].values
        assert_allclose(ours[component], theirs, rtol=1e-4)
    assert ours["diagnosis"].tolist() == ["none", "none"]


@pytest.mark.filterwarnings("ignore::bayescount.EstimateWarning")
@pytest.mark.parametrize(
    ("prior", "diagnosis"),
    [((-0.3, 0.15), "possible prior-data conflict"), ((0.55, 0.02), "strong prior or weak")],
)
def test_a_prior_that_matters(prior, diagnosis):
    model = bc.Model("y ~ x", FEW, "poisson", priors={"beta_y[x]": pm.Normal.dist(*prior)})
    posterior = drawn(model)
    assert posterior.prior_sensitivity().loc["beta_y[x]", "diagnosis"].startswith(diagnosis)
    notes = bc.compare_estimates(model.fit_mle(), posterior).notes
    assert any("beta_y[x]: The prior matters" in note for note in notes) == (prior[0] < 0)


def test_agreement_needs_no_words(crabs):
    """With all four predictors, α's gap would be too near the threshold for any one seed."""
    model = bc.Model("satellites ~ width", crabs, "nb")
    table = bc.compare_estimates(model.fit_mle(), model.fit_map(), drawn(model))
    assert table.notes == []
    assert (table.dtypes == "float64").all()
    assert type(table.round(2)) is pd.DataFrame


def test_an_estimate_on_the_boundary_is_named():
    model = bc.Model("y ~ x", FEW, "nb")
    table = bc.compare_estimates(model.fit_mle(), drawn(model))
    assert table.loc["alpha", "mle"] == 0
    assert [note[:33] for note in table.notes] == ["alpha: An estimate is on a limit "]
    assert table.notes[0] in str(table)
    assert "on a limit" in table._repr_html_()
    assert pickle.loads(pickle.dumps(table)).notes == table.notes


def test_a_skewed_posterior_is_named():
    """One event in all: the log of a Gamma(1) variable, whose mean is 0.58 below its mode."""
    model = bc.Model("y ~ 1", pd.DataFrame({"y": [1] + [0] * 9}), "poisson", priors="flat")
    with pytest.warns(bc.SamplingWarning, match="flat"):
        table = bc.compare_estimates(model.fit_mle(), drawn(model, draws=4000, target_accept=0.99))
    assert [note[:42] for note in table.notes] == ["beta_y[Intercept]: The posterior is skewed"]


@pytest.mark.slow
def test_the_command_line_and_the_report(tmp_path, capsys):
    OUTLIER.to_csv(tmp_path / "few.csv", index=False)
    command = ["fit", str(tmp_path / "few.csv"), "y ~ x", "--family", "poisson", "--seed", "1"]
    command += ["--bayes-factor", "--sensitivity", "--loo", "--prior-check"]
    assert main([*command, "--json", "--report", str(tmp_path / "page.html")]) == 0
    record = json.loads(capsys.readouterr().out)
    posterior = drawn(bc.Model("y ~ x", OUTLIER, "poisson"))
    assert record["bayes_factor"]["log"] == pytest.approx(bc.bayes_factor(posterior).log, abs=0.03)
    assert record["loo"]["refitted"] == 1
    assert list(record["sensitivity"]) == posterior.model.labels
    assert record["prior_check"][0]["observed"] == 1
    page = (tmp_path / "page.html").read_text()
    assert "Bayes factor, full over restricted" in page
    assert "Sensitivity to the prior" in page
    assert main(command) == 0
    assert "Leave-one-out cross-validation" in capsys.readouterr().out


def test_a_prior_with_no_mass_in_its_range_cannot_be_drawn_from():
    model = bc.Model("y ~ x", FEW, "nb", priors={"alpha": pm.Normal.dist(-10, 1)})
    with pytest.raises(bc.InputError, match="outside the parameters' ranges"):
        model.sample_prior(10)

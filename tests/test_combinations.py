"""Identities that need no outside answer, wherever features meet (see tests/sweep.py).

`SWEEP_SEED=7 pytest --slow tests/test_combinations.py` draws other combinations, and keeps those
that take a minute or so each.
"""

import os
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sweep import FEATURES, METHODS, NOT_ASKED, Case, answers, cases

import bayescount as bc

pytestmark = pytest.mark.filterwarnings("ignore::bayescount.BayesCountWarning")

QUICK = [
    Case("poisson", ("no zeros", "suppressed", "exposure", "weights")),
    Case("nb", ("exposure", "weights", "bym2")),
    Case("bpig", ("exposure", "weights", "missing")),
]
SEED = os.environ.get("SWEEP_SEED")
DRAWN = [case for case in cases(int(SEED or 0)) if SEED or not case.is_costly]
#: The tolerance between two fits. Their searches stop at slightly different points, and random
#: effects have a numerical Hessian.
NEAR = {"rtol": 5e-3, "atol": 1e-3}


def over(quick, slow):
    every = [*quick, *(pytest.param(case, marks=pytest.mark.slow) for case in slow)]
    return pytest.mark.parametrize("case", every, ids=str)


def new_rows(table):
    """Three fitted rows, and one of a site that the fit did not see."""
    rows = table.dropna().sort_values("row").drop_duplicates("row").iloc[[0, 20, 40, 41]]
    return rows.assign(site=[*rows.site[:3], "new"])


def disagreements(found, expected, **tolerance):
    """The methods whose answers differ. Weights are refused by some that take repeated rows."""
    wrong = {}
    for name, ours in found.items():
        theirs = expected[name]
        refusals = [each for each in (ours, theirs) if isinstance(each, str)]
        if len(refusals) == 1 and "weight" not in refusals[0]:
            wrong[name] = refusals[0]
        elif not refusals:
            if METHODS[name].is_by_row:
                ours = ours[~ours.index.duplicated()].loc[theirs.index]
            is_alike = ours.shape == theirs.shape
            if not (is_alike and np.allclose(ours, theirs, equal_nan=True, **tolerance)):
                wrong[name] = (
                    np.nanmax(np.abs(ours.values - theirs.values)) if is_alike else "shape"
                )
    return wrong


def is_asked_again(case, method):
    """With random effects, only the quick cases repeat the methods that refit."""
    has_random_effects = any(FEATURES[name].terms for name in case.features)
    return case in QUICK or not (method.refits and has_random_effects)


@cache
def fitted(case):
    fit = case.model().fit_mle()
    return fit, answers(fit, new_rows(case.table))


def check_weights_are_repeated_rows(case):
    """The rows are also shuffled, and some labels retyped, which must change nothing either."""
    table = case.table
    if "weights" in case.features and case.family != "quasipoisson":  # whose weights are precisions
        table, case_of_rows = table.loc[table.index.repeat(table.w)], case.without("weights")
    else:
        case_of_rows = case
    table = table.sample(frac=1, random_state=0)
    table = table.assign(year=[[year, str(year)][j % 2] for j, year in enumerate(table.year)])
    fit = case_of_rows.model(table).fit_mle()
    found = answers(fit, new_rows(table), lambda m: not m.counts_rows and is_asked_again(case, m))
    assert disagreements(found, fitted(case)[1], **NEAR) == {}


def check_units_change_only_units(case):
    table = case.table.assign(x=lambda t: t.x * 1e4, time=lambda t: t.time / 1e3)
    fit, expected = case.model(table).fit_mle(), fitted(case)[1]
    found = answers(fit, new_rows(table), lambda m: not m.has_units and is_asked_again(case, m))
    assert disagreements(found, expected, **NEAR) == {}
    if not isinstance(effects := expected["marginal_effects"], str):
        scale = np.where(fit.marginal_effects()["kind"] == "slope", 1e4, 1)
        assert_allclose(fit.marginal_effects().iloc[:, 0] * scale, effects.iloc[:, 0], **NEAR)


def check_one_rate_gives_every_area_a_risk_of_1(case):
    plain = case.without(*(name for name in case.features if FEATURES[name].terms))
    if case.kind == "ordinal":
        return
    assert_allclose(plain.model(terms="1").fit_mle().relative_risks("site")["risk"], 1, atol=1e-4)


def check_the_pmf_has_the_predicted_moments(result, rows):
    """The pmf gives the mean and the variance. With a heavy tail, it only bounds the mean."""
    try:
        pmf = result.predict(rows, "pmf", max_count=150)
    except bc.InputError:
        assert result.model.family == "quasipoisson"
        return
    means, variances = (result.predict(rows, kind).to_numpy() for kind in ("mean", "variance"))
    probabilities = pmf.to_numpy().reshape(*means.shape, -1)
    counts, beyond = np.arange(probabilities.shape[-1]), 1 - probabilities.sum(axis=-1)
    is_whole = np.abs(beyond) < 1e-6
    assert is_whole.any() and (np.abs(beyond) < 0.01).all()
    assert_allclose((probabilities @ counts)[is_whole], means[is_whole], **NEAR)
    assert_allclose(
        (probabilities @ counts**2 - means**2)[is_whole], variances[is_whole], rtol=0.02
    )
    assert (probabilities @ counts + beyond * len(counts) <= means * (1 + NEAR["rtol"])).all()


def check_a_saved_result_equals_the_original(case, result, expected, folder):
    result.save(folder / "result.nc")
    loaded = bc.load(folder / "result.nc")
    assert loaded.notes == result.notes
    found = answers(loaded, new_rows(case.table), partial(is_asked_again, case))
    assert disagreements(found, expected, rtol=1e-4, atol=1e-6) == {}


@over(QUICK, DRAWN)
def test_a_maximum_likelihood_fit(case, tmp_path):
    (fit, expected), rows = fitted(case), new_rows(case.table)
    if not fit.converged:  # its numbers are those of a last iterate, and it must say so
        assert fit.message in str(fit.summary())
        return
    checks = {
        "rows": lambda: check_weights_are_repeated_rows(case),
        "units": lambda: check_units_change_only_units(case),
        "risks": lambda: check_one_rate_gives_every_area_a_risk_of_1(case),
        "pmf": lambda: check_the_pmf_has_the_predicted_moments(fit, rows),
        "saving": lambda: check_a_saved_result_equals_the_original(case, fit, expected, tmp_path),
    }
    failures = {}
    for name, check in checks.items():
        try:
            check()
        except AssertionError as error:
            failures[name] = str(error)
    assert not failures, "\n".join(f"{name}: {error}" for name, error in failures.items())


WITH_A_PRIOR = [case for case in DRAWN if case.family != "quasipoisson"]


@over(QUICK[:1], WITH_A_PRIOR[2::6])
def test_a_posterior_mode(case, tmp_path):
    mode, rows = case.model().fit_map(), new_rows(case.table)
    expected = answers(mode, rows)
    check_the_pmf_has_the_predicted_moments(mode, rows)
    check_a_saved_result_equals_the_original(case, mode, expected, tmp_path)
    if "weights" in case.features:
        table = case.table.loc[case.table.index.repeat(case.table.w)]
        repeated = case.without("weights").model(table).fit_map()
        found = answers(repeated, rows, lambda method: not method.counts_rows)
        assert disagreements(found, expected, **NEAR) == {}


@over([], [*QUICK, *(WITH_A_PRIOR[5::6] if SEED else [])])
def test_a_posterior(case, tmp_path):
    posterior = case.model().sample(60, 2, random_seed=0, progressbar=False, tune=150)
    rows = new_rows(case.table)
    check_the_pmf_has_the_predicted_moments(posterior, rows)
    check_a_saved_result_equals_the_original(case, posterior, answers(posterior, rows), tmp_path)


@pytest.mark.parametrize(
    "family", ["bpig", "frank(zip+nb)", "ordered_logit", "quasipoisson", "zip"]
)
def test_the_combinations_that_are_left_out_are_refused(family):
    refused = [case for name in FEATURES if (case := Case(family, (name,))).is_refused]
    assert refused
    for case in refused:
        with pytest.raises(bc.InputError):
            case.model()


def test_every_method_of_a_result_is_asked():
    model = QUICK[0].model()
    results = (model.fit_mle(), bc.MAPResult, bc.PosteriorResult)
    public = {name for result in results for name in dir(result) if not name.startswith("_")}
    assert public - NOT_ASKED == {name.split(":")[0] for name in METHODS}


def test_a_wrong_answer_is_noticed():
    table = pd.DataFrame({"y": [1.0, 2.0]})
    assert disagreements({"llf": table}, {"llf": table * 1.01}, **NEAR)
    assert disagreements({"llf": table}, {"llf": "refused"}, **NEAR)

"""The arguments of `pymc.sample` take effect, or are warned of, and are not changed."""

import copy

import numpy as np
import pytest
from cases import QUIET
from pandas.testing import assert_frame_equal

import bayescount as bc
from bayescount.support import compat

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(R-hat|ESS|divergences):bayescount.SamplingWarning"),
]
SHORT = {"draws": 50, "chains": 2, "tune": 60, "cores": 1, **QUIET}


@pytest.fixture
def model(crabs):
    return bc.Model("satellites ~ width", crabs, "poisson")


def deepest_tree(posterior):
    statistics = compat.groups_of(posterior.idata)["sample_stats"]
    return int(statistics["depth" if "depth" in statistics else "tree_depth"].max())


@pytest.mark.parametrize("name", ["nuts", "nuts_sampler_kwargs"])
def test_target_accept_among_the_options_of_nuts(model, name):
    options = {"target_accept": 0.99}
    expected = model.sample(target_accept=0.99, **SHORT).draws
    assert not expected.equals(model.sample(**SHORT).draws)
    for _ in range(2):
        assert_frame_equal(model.sample(**{name: options}, **SHORT).draws, expected)
    assert options == {"target_accept": 0.99}


def test_tuning_draws_are_kept_and_saved(model, tmp_path):
    plain, kept = model.sample(**SHORT), model.sample(discard_tuned_samples=False, **SHORT)
    assert "warmup_posterior" not in compat.groups_of(plain.idata)
    assert_frame_equal(kept.draws, plain.draws)
    kept.save(tmp_path / "kept.nc")
    groups = compat.groups_of(bc.load(tmp_path / "kept.nc").idata)
    assert groups["warmup_sample_stats"].sizes["draw"] == 60
    slopes = groups["warmup_posterior"]["beta_satellites"].values[..., 1]
    assert slopes.shape == (2, 60)
    assert slopes[:, 30:].mean() == pytest.approx(0.164, abs=0.03)  # Agresti's estimate


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target_accept": 0.8, "nuts": {"target_accept": 0.9}}, "Give it once"),
        ({"nuts": {"target_accept": 2}}, "between 0 and 1"),
        ({"nuts": 0.9}, "must be a dict"),
        ({"return_inferencedata": False}, "cannot take return_inferencedata"),
        ({"step": object()}, "cannot take step"),
    ],
)
def test_arguments_that_cannot_work_are_refused(model, arguments, message):
    with pytest.raises(bc.InputError, match=message):
        model.sample(**arguments, **SHORT)


def test_a_layout_of_idata_is_warned_of(model):
    with pytest.warns(bc.SamplingWarning, match="include_transformed in idata_kwargs has no"):
        model.sample(idata_kwargs={"include_transformed": True, "log_likelihood": True}, **SHORT)


@pytest.mark.slow
def test_options_reach_the_sampler_of_pymc(model):
    arguments = {"nuts": {"max_treedepth": 1, "target_accept": 0.9}, "keep_warning_stat": True}
    arguments["drawz"] = 3
    before = copy.deepcopy(arguments)
    with np.errstate(over="ignore"), pytest.warns(bc.SamplingWarning, match="drawz has no effect"):
        posterior = model.sample(discard_tuned_samples=False, **arguments, **SHORT)
    assert arguments == before
    assert deepest_tree(posterior) == 1
    assert compat.groups_of(posterior.idata)["warmup_posterior"].sizes["draw"] == 60


@pytest.mark.slow
def test_options_reach_nutpie_or_are_warned_of(model):
    with pytest.warns(bc.SamplingWarning, match="'nutpie' does not use n_init"):
        posterior = model.sample(
            nuts_sampler="nutpie", nuts={"max_treedepth": 1}, n_init=5, **SHORT
        )
    assert deepest_tree(posterior) == 1

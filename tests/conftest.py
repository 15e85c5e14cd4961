import matplotlib
import pytest
from cases import CRABS, HIV
from hypothesis import HealthCheck, settings

import bayescount as bc

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture
def crabs():
    return bc.datasets.load("horseshoe_crabs")


@pytest.fixture
def hiv():
    return bc.datasets.load("hiv_aids")


def three_fits(formula, table, family):
    model = bc.Model(formula, bc.datasets.load(table), family)
    return model.fit_mle(), model.fit_map(), model.sample(random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def crab_fits():
    return three_fits(CRABS, "horseshoe_crabs", "nb")


@pytest.fixture(scope="session")
def hiv_fits():
    return three_fits(HIV, "hiv_aids", "bpig")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")

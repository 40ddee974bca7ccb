import os

import matplotlib
import pytest
from dowhy import gcm
from hypothesis import HealthCheck, settings

import adult_income
import dowhy_fairpool as fp
import phd_admissions

from .real_data import data_folder

matplotlib.use("Agg")
gcm.config.disable_progress_bars()
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("FAIRPOOL_EXAMPLES", 60)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside_data():
    """The folder with the real tables and graph files, which have no licence to be shipped here."""
    folder = data_folder()
    if not (folder / "law_data.csv").exists():
        pytest.skip("the data is not shipped; set FAIRPOOL_DATA to a folder that has it")
    return folder


def pytest_collection_modifyitems(items):
    for item in items:
        if {"adult", "outside_data", "client"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    # The longest go first, so that no worker is left with one at the end.
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


@pytest.fixture
def paper():
    return phd_admissions.experts()


@pytest.fixture
def paper_pool(paper):
    with pytest.warns(fp.FairnessWarning, match="Dpt, Mrk for alice"):
        return fp.FairPool(paper, target="Y", protected="Gnd", order="pooling-removal")


@pytest.fixture(scope="session")
def adult():
    """The four experts under the plain fit, and the training and test rows."""
    train, test = adult_income.load_adult()
    return adult_income.fit_experts(train, protected=None), train, test

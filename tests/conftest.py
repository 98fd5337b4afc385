import os
import signal
from pathlib import Path

import pandas as pd
import pytest

import fpmodel as fp
from tests.helpers import quick_fit

os.environ.setdefault("MPLBACKEND", "Agg")
# A background job inherits SIGINT as ignored, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Among the thousands of tables in the long runs, some get a warning about the data. A
    `strict` one must expect each warning, as a quick test does."""
    for item in items:
        if (slow := item.get_closest_marker("slow")) and not slow.kwargs.get("strict"):
            item.add_marker(pytest.mark.filterwarnings("ignore::fpmodel.DataWarning"), False)


@pytest.fixture(scope="session")
def data_folder():
    """Data sets that are not part of the project."""
    if "FPMODEL_DATA" not in os.environ:
        pytest.skip("FPMODEL_DATA does not name the folder with the Madras and study data")
    return Path(os.environ["FPMODEL_DATA"])


@pytest.fixture(scope="session")
def madras(data_folder):
    return pd.read_csv(data_folder / "madras.csv")


@pytest.fixture(scope="session")
def small_table():
    """Columns subject, time, x and a binary y. Copy it before changing it."""
    return fp.Simulation(n_subjects=40, n_times=8).sample(1)


@pytest.fixture(scope="session")
def small_fit(small_table):
    return quick_fit("y ~ x", small_table)

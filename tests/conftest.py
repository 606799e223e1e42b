import pytest
from hypothesis import HealthCheck, settings

import spldv_py
from spldv_py.spatial.filter import SpatialFilter

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def col_old():
    return spldv_py.datasets.load_col_old()


@pytest.fixture(autouse=True)
def _no_kept_filters():
    """Let no test lean on an analysis that an earlier one made."""
    SpatialFilter.forget()

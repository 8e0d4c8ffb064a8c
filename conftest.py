"""Settings for the tests and for the examples in docstrings."""

import matplotlib
import numpy as np
import pytest
import threadpoolctl
from hypothesis import HealthCheck, settings

import gfe_geom  # noqa: F401  (imported before geomstats, so that logging stays quiet)

matplotlib.use("Agg")
threadpoolctl.threadpool_limits(1, "blas")  # the oracles work on small matrices
settings.register_profile(
    "quick",
    max_examples=10,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def tmp_path(tmp_path_factory):
    """pytest's own is named after the test, so a message with the path in it matches that name."""
    return tmp_path_factory.mktemp("t")


@pytest.fixture(autouse=True)
def _numpy_in_examples(doctest_namespace):
    doctest_namespace["np"] = np

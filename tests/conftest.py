import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers
from hypothesis.internal.constants_ast import Constants

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis also draws literals from whichever of our modules are imported, which varies between workers.
providers._get_local_constants = Constants


@pytest.fixture(scope="session")
def data():
    """The folder of real measurements, which are not part of the repository."""
    folder = os.environ.get("FASTEXP_TEST_DATA")
    if not folder:
        pytest.skip("FASTEXP_TEST_DATA is not set")
    return Path(folder)

"""Tests run in float64, and see two CPU devices."""

from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data files, which the repository may not ship."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data files are not beside the checkout, in ../shared/data")
    return SHARED_DATA

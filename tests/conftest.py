import os
from pathlib import Path

# Test processes run side by side, and spinning BLAS threads would starve them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark records, which are not part of the project."""
    folder = os.environ.get("JAXSYSID_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXSYSID_DATA does not name a folder of benchmark records")
    return Path(folder).resolve()


@pytest.fixture(scope="module", autouse=True)
def _free_compiled_programs():
    # Each compiled kernel takes a memory map, and Linux allows a process about 65,000.
    yield
    jax.clear_caches()

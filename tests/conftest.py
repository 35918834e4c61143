import gc
import os
from pathlib import Path

# Test processes run side by side, and spinning BLAS threads would starve them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Commands that a test runs must leave the user's cache alone.
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")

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
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _stay_under_the_limit_of_memory_maps():
    # Each compiled kernel takes a memory map, and Linux aborts a process that asks for about 65,000.
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()

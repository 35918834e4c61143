import itertools
import os
import zlib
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


def pytest_addoption(parser):
    parser.addoption("--share", metavar="I/N", help="Run only the Ith of N shares of the tests, counted from 0.")


def pytest_configure(config):
    """Many tests compile the same programs. `--cache-clear` forgets them."""
    folder = jax.config.jax_compilation_cache_dir or config.cache.mkdir("programs")
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


@pytest.fixture(autouse=True, scope="session")
def commands_leave_the_settings_of_this_process():
    """A command would turn on the store, whose programs would not see what a later test patches."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxsysid.cli.machine.keep_programs", lambda: None)
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    lengthy = set(Path(__file__).with_name("lengthy.txt").read_text().split())
    for item in items:
        if item.nodeid.partition("[")[0] in lengthy:
            item.add_marker("lengthy")
    if share := config.getoption("--share"):
        index, count = map(int, share.split("/"))
        chosen = [zlib.crc32(item.nodeid.encode()) % count == index % count for item in items]
        config.hook.pytest_deselected(items=[item for item, kept in zip(items, chosen, strict=True) if not kept])
        items[:] = itertools.compress(items, chosen)


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark records, which are not part of the project."""
    folder = os.environ.get("JAXSYSID_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXSYSID_DATA does not name a folder of benchmark records")
    return Path(folder).resolve()

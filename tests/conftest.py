import math
import os
import time
from pathlib import Path

# Test processes run side by side, and spinning BLAS threads would starve them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Commands that a test runs must leave the user's cache alone.
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")

import jax
import matplotlib
import pytest

from tests import selection

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--share", metavar="I/N", help="Run the Ith of N shares of the tests, counted from 0.")
    parser.addoption("--changed-since", metavar="COMMIT", help="Run the tests of the folders that have changed.")
    parser.addoption("--until", type=float, help="In seconds since 1970. After it, only tests of the share start.")


def pytest_configure(config):
    """Many tests compile the same programs. `--cache-clear` forgets them."""
    folder = jax.config.jax_compilation_cache_dir or config.cache.mkdir("programs")
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


@pytest.fixture(autouse=True, scope="session")
def no_test_depends_on_the_speed_of_the_machine():
    """A slow search would show its progress."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxsysid._progress.PATIENCE", math.inf)
        yield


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
    share, commit = config.getoption("--share"), config.getoption("--changed-since")
    if share or commit:
        changed = selection.changed_files(commit) if commit else []
        due = [item for item in items if _is_due(item)]
        others = [item for item in items if not _is_due(item)]
        touched = {item: selection.is_touched(item.nodeid, changed) for item in others}
        config.hook.pytest_deselected(items=[item for item in others if not touched[item]])
        # The shorter ones first, in case the time runs out.
        items[:] = due + sorted(filter(touched.get, others), key=lambda item: "slow" in item.keywords)


def _is_due(item):
    share = item.config.getoption("--share")
    return bool(share) and selection.in_share(item.nodeid, share)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if time.time() > (item.config.getoption("--until") or math.inf) and not _is_due(item):
        pytest.skip("The time is up, and the rotation will reach it")


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark records, which are not part of the project."""
    folder = os.environ.get("JAXSYSID_DATA")
    if not folder:
        pytest.skip("JAXSYSID_DATA is not set to a folder of benchmark records")
    if not Path(folder).is_dir():
        pytest.fail(f"JAXSYSID_DATA names no folder: {folder}")
    return Path(folder).resolve()

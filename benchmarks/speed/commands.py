"""The command line from start to exit: help, and batches."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np

import jaxsysid as sid
from benchmarks.speed.timing import MAXRSS_IN_MB, Rows

JOB = """
[data]
inputs = "force"
outputs = "velocity"
[model]
kind = "duffing"
measures = "velocity"
mass = 1
damping = 1
process_noise = 0.5
measurement_noise = 0.028
[unknowns]
stiffness = [50, 400]
cubic = [1e5, 1e6]
"""


class Done(NamedTuple):
    seconds: float
    peak_mb: float
    printed: str
    processor_seconds: float = np.nan


def command(*arguments: object, cache: Path | None = None, source: Path | None = None, before: str = "") -> Done:
    """Without a `cache` of compiled programs, it starts cold.

    `source` is a folder with another version, and `before` is Python to run first.
    """
    caching = {"JAX_ENABLE_COMPILATION_CACHE": str(bool(cache)), "XDG_CACHE_HOME": str(cache or "")}
    # Matplotlib lists the fonts once on a machine, and would do so again for each new cache.
    caching |= {"MPLCONFIGDIR": matplotlib.get_cachedir()}
    caching |= {"PYTHONPATH": str(source)} if source else {}
    main = ["-c", f"{before}; from jaxsysid.cli import main; main()"] if before else ["-m", "jaxsysid"]
    line, start = [sys.executable, *["-P"] * bool(source), *main, *map(str, arguments)], time.perf_counter()
    with tempfile.TemporaryFile("w+") as printed, tempfile.TemporaryFile("w+") as errors:
        child = subprocess.Popen(line, stdout=printed, stderr=errors, env=os.environ | caching)
        _, child.returncode, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        printed.seek(0), errors.seek(0)
        if child.returncode:
            raise SystemExit(errors.read())
        return Done(seconds, usage.ru_maxrss * MAXRSS_IN_MB, printed.read(), usage.ru_utime + usage.ru_stime)


def start_up(quick: bool) -> Rows:
    yield {"command": "--help", "seconds": np.median([command("--help").seconds for _ in range(5)])}


def _write_records(folder: Path, count: int) -> list[Path]:
    """Noisy records of the `duffing` study, cut to between 1000 and 1280 samples."""
    study, paths = sid.studies.get("duffing"), [folder / f"record{index}.csv" for index in range(count)]
    for seed, path in enumerate(paths):
        record = study.case(seed).record
        table = np.column_stack([record.times, record.inputs, record.outputs])[: 1000 + seed * 97 % 280]
        np.savetxt(path, table, delimiter=",", header="time,force,velocity", comments="")
    return paths


def batches(quick: bool) -> Rows:
    """Each batch starts cold. The separate commands are 200 times the mean of three that find a warm cache."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        job, files = folder / "job.toml", _write_records(folder, 200)
        job.write_text(JOB)
        few, many = (command("batch", job, *files[:count], "--out", folder / str(count)) for count in (20, 200))
        alone = [
            command("identify", job, "--data", file, "--out", folder / file.stem, cache=folder / "cache")
            for file in files[:4]
        ]
    separate = Done(200 * np.mean([one.seconds for one in alone[1:]]), alone[-1].peak_mb, "")
    for work, done in {"a batch of 20": few, "a batch of 200": many, "200 separate commands": separate}.items():
        yield {
            "work": work,
            "seconds": done.seconds,
            "over the 20": done.seconds / few.seconds,
            "peak (MB)": done.peak_mb,
        }

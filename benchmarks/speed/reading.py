"""The time to read a CSV file into a record, over that of `pandas.read_csv`.

pandas 3.1 parses a path on every core, and an open file on one.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsysid as sid
from benchmarks.speed.timing import Rows


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def write(path: Path, rows: int) -> None:
    signals = np.random.default_rng(0).normal(size=(1000, 2))
    cells = [f",{force:.6f},{velocity:.6e}\n" for force, velocity in signals]
    with path.open("w") as file:
        file.write("time,force,velocity\n")
        file.writelines(f"{row / 1024:.6f}{cells[row % 1000]}" for row in range(rows))


def reading(quick: bool) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        for rows in (10**6,) if quick else (10**6, 10**7):
            write(path, rows)
            with path.open() as file:
                calls = lambda: sid.read(path, "force"), lambda: pd.read_csv(path), lambda: pd.read_csv(file)
                turns = [file.seek(0) or [seconds(call) for call in calls] for _ in range(5)]
            ours, from_path, from_file = np.median(turns, axis=0)
            yield {"rows": rows, "seconds": ours, "over pandas": ours / from_path, "on one thread": ours / from_file}

"""The time to read a CSV file into a record, over that of `pandas.read_csv`. Run it with nothing else running."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsysid as sid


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    print("| rows | jaxsysid (s) | pandas (s) | ratio |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        for rows in parser.parse_args().rows:
            write(path, rows)
            turns = [[seconds(lambda: sid.read(path, "force")), seconds(lambda: pd.read_csv(path))] for _ in range(3)]
            ours, theirs = np.median(turns, axis=0)
            print(f"| {rows:,} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()

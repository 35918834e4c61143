"""Linear structures, as whole cold commands in processor seconds, beside the yardstick of `stick`."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed import stick
from benchmarks.speed.commands import command
from benchmarks.speed.timing import Rows

# Storeys, samples, and whether the job gives the noise levels and the start, as the stick always has them.
_CASES = [(4, 4000, True), (10, 4000, True), (20, 4000, True), (10, 4000, False), (4, 40_000, True), (50, 4000, True)]
_MOST_FOR_THE_STICK = 20


def job(folder: Path, count: int, ground: np.ndarray, outputs: np.ndarray, told: bool) -> Path:
    floors = [f"floor{number}" for number in range(2, count + 1, 2)]
    table = np.column_stack([stick.DT * np.arange(len(ground)), ground, outputs])
    np.savetxt(folder / "shake.csv", table, delimiter=",", header=",".join(["time", "ground", *floors]), comments="")
    sensors = ", ".join(f'{{kind = "acceleration", at = "{floor}"}}' for floor in floors)
    known = {
        "process_noise": stick.FORCE_NOISE,
        "measurement_noise": stick.SENSOR_NOISE,
        "initial_state": [0] * 2 * count,
    }
    lines = [
        f'data = {{file = "shake.csv", inputs = "ground", outputs = {floors}, hold = "zero"}}',
        f'[model]\nkind = "shear_building"\nmasses = {[stick.MASS] * count}\nsensors = [{sensors}]',
        *(f"{name} = {value}" for name, value in known.items() if told),
        "[unknowns]",
        *(f'"storey*.{kind}" = {list(span)}' for kind, span in stick.RANGES.items()),
    ]
    (file := folder / "shake.toml").write_text("\n".join(lines))
    return file


def _building(folder: Path, count: int, samples: int, told: bool) -> dict[str, Any]:
    truth, ground, outputs = stick.shaken(count, samples, 0)
    done = command("identify", job(folder, count, ground, outputs, told), "--json", "--out", folder, "--overwrite")
    found = json.loads(done.printed)["parameters"]
    mean, sd = np.array(
        [[found[f"storey{n + 1}.{kind}"][key] for kind in stick.RANGES for n in range(count)] for key in ("mean", "sd")]
    )
    seconds = theirs = np.nan
    if count <= _MOST_FOR_THE_STICK:
        with threadpool_limits(1):
            start = time.process_time()
            theirs = stick.fit(count, ground, outputs)[1]
            seconds = time.process_time() - start
    return {
        "work": f"{count} storeys, {samples} samples" + ", noises and start left out" * (not told),
        "processor seconds": done.processor_seconds,
        "the stick's": seconds,
        "seconds": done.seconds,
        "peak (MB)": done.peak_mb,
        "widest sd over the stick's": np.max(sd / theirs),
        "RMS error (sd)": np.sqrt(np.mean(((mean - truth.ravel()) / sd) ** 2)),
    }


def linear(quick: bool) -> Rows:
    with tempfile.TemporaryDirectory() as name:
        yield from (_building(Path(name), *case) for case in _CASES[: 2 if quick else None])

"""The waiting that a user does, beside the same with the first release."""

import compileall
import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.commands import command
from benchmarks.speed.release import ROOT, built, unpacked
from benchmarks.speed.timing import Rows, race
from benchmarks.speed.workload import STEPS

_TURNS = 2


def _row(work: str, old: float, new: float) -> dict[str, Any]:
    return {"work": work, "the release (s)": old, "now (s)": new, "over the release": new / old}


def _commands(source: Path) -> dict[str, float]:
    """Each version keeps its compiled programs as it does for a user, in a folder that starts empty."""
    data = Path(os.environ.get("JAXSYSID_DATA", ""), "silverbox/SNLS80mV.mat")
    with tempfile.TemporaryDirectory() as name:
        run, job = partial(command, source=source), source / "examples/silverbox.toml"
        seconds = {f"demo, {state}": run("demo", cache=Path(name, "demo")).seconds for state in ("cold", "warm")}
        if data.exists():
            done = run("identify", job, "--data", data, "--out", Path(name, "out"), cache=Path(name, "job"))
            seconds["the Silverbox job, cold"] = done.seconds
    return seconds


def release(quick: bool) -> Rows:
    with unpacked() as old:
        if not old:
            return
        for source in (old, ROOT):
            compileall.compile_dir(source / "jaxsysid", quiet=1)
        turns = [[_commands(source) for source in (old, ROOT)] for _ in range(_TURNS)]
        for work in turns[0][0]:
            yield _row(work, *np.mean([[seconds[work] for seconds in turn] for turn in turns], axis=0))
        for states in (20, 40):
            work = "scaling", "_chain", "extended", states, 64, STEPS
            timings = race({source: partial(built, source, *work) for source in (old, ROOT)}, 32, 7)
            yield _row(f"64 extended filters of {states} states", *(one.seconds for one in timings.values()))

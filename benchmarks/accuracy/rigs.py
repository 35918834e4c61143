"""Every measured run of a real structure, as a change to its job in examples/, beside a least-squares reference."""

import dataclasses
import itertools
import math
import os
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsysid as sid
from benchmarks.accuracy.parts import Part, Rows, rms, verdict
from jaxsysid.estimation import Estimate
from jaxsysid.estimation.results.result import is_free_run_fit
from jaxsysid.jobs.job import Job, read_job
from jaxsysid.jobs.running.execution import identify_arguments, model_of
from jaxsysid.machine import programs
from jaxsysid.models import Model
from jaxsysid.records.record import Record
from jaxsysid.reports.digits import rounded
from jaxsysid.reports.findings import kinds, overall

EXAMPLES = Path(__file__).parents[2] / "examples"
FIRST_MODE = "mode1.frequency", "mode1.damping_ratio"
MOST_SCATTER = 3


@dataclass(frozen=True)
class Run:
    job: str
    folder: str
    """Within JAXSYSID_DATA."""
    modes: list[tuple[float, float | None]]
    """The first mode's Hz and per cent, by each reference that fits. None where the job gives the damping."""
    error: float
    """Of the plain least-squares free run, or of the one with a delay where the plain one fails."""
    data: dict[str, Any] = field(default_factory=dict)
    """The keys of `[data]` that differ from the job's."""
    renamed: tuple[str, str] = ("", "")
    """A part of the job's file names, and what stands in its place."""
    friction: float | None = None
    dampings: tuple[float, ...] = ()
    """Of every mode, in per cent, for a job that damps by mode."""
    repeats: bool = False
    """Whether the job's runs shake one structure in the same way, so that they should agree."""


def _sliding(stiffness: float) -> list[tuple[float, float | None]]:
    return [(math.sqrt(stiffness / 3.0799) / (2 * math.pi), None)]


# The rows of each repeat, the first mode's Hz, each mode's damping, and the plain and the modal fit's errors.
_FRAME3 = [
    ([2150, 4270], 3.685, (1.32, 1.20, 0.56), 0.26, 0.22),
    ([4270, 6390], 3.682, (1.32, 0.87, 0.49), 0.29, 0.18),
    ([6390, 8510], 3.679, (1.32, 0.67, 0.55), 0.32, 0.17),
]
_CHANNELS = "CHAN", "CHAN00"
RUNS = {
    "painter-1992": Run("painter", "painter/1992", [(2.26, 18.9)], 0.65),
    "painter-2013": Run(
        "painter", "painter/2013", [(4.33, 6.3)], 0.57, {"rows": [4289, 8289], "decimate": 4}, _CHANNELS
    ),
    "painter-2015": Run(
        "painter", "painter/2015", [(3.90, 7.5)], 0.61, {"rows": [3001, 5001], "decimate": 2}, _CHANNELS
    ),
    "frame1-el-centro": Run("frame1", "frame1", [(22.02, 0.62)], 0.35),
    "frame1-northridge": Run(
        "frame1", "frame1", [(22.02, 1.96)], 0.55, {"rows": [400, 2400]}, ("el_centro", "northridge")
    ),
    **{
        f"frame3-{number}": Run("frame3", "frame3", [(hertz, dampings[0])], plain, {"rows": rows}, repeats=True)
        for number, (rows, hertz, dampings, plain, _) in enumerate(_FRAME3, 1)
    },
    **{
        f"frame3-modal-{number}": Run(
            "frame3-modal", "frame3", [(hertz, dampings[0])], modal, {"rows": rows}, dampings=dampings, repeats=True
        )
        for number, (rows, hertz, dampings, _, modal) in enumerate(_FRAME3, 1)
    },
    "tower": Run("tower", "tower", [(0.528, 1.8)], 0.60),
    "friction-250g": Run("friction", "friction", _sliding(1211), 0.085, friction=0.68),
    "friction-450g": Run("friction", "friction", _sliding(1255), 0.088, renamed=("250g", "450g"), friction=1.31),
    "chopper-032": Run("chopper", "chopper", [(6.38, 49.2), (6.73, 48.9)], 0.023),
    "chopper-035": Run(
        "chopper", "chopper", [(5.89, 54.1), (6.06, 54.2)], 0.005, {"rows": [5455, 10210]}, ("032", "035")
    ),
}


def _with_files(entry: Any, old: str, new: str) -> Any:
    if isinstance(entry, list):
        return [_with_files(one, old, new) for one in entry]
    if isinstance(entry, dict):
        return {
            key: one.replace(old, new) if key == "file" else _with_files(one, old, new) for key, one in entry.items()
        }
    return entry


def job_of(name: str) -> Job:
    run = RUNS[name]
    job = read_job(EXAMPLES / f"{run.job}.toml", Path(os.environ["JAXSYSID_DATA"]) / run.folder)
    return dataclasses.replace(
        job, tables=job.tables | {"data": _with_files(job.tables["data"], *run.renamed) | run.data}
    )


def problem(name: str) -> tuple[Model, Record, dict[str, Any]]:
    """The model, the record and the unknowns of a run, for `identify`."""
    job = job_of(name)
    with model_of(job) as (model, _):
        return model, job.sources[0].read()[0], identify_arguments(job, model)["unknowns"]


def _dampings(result: sid.Result, count: int) -> list[Estimate]:
    names = [f"mode{number}.damping_ratio" for number in range(1, count + 1)]
    return [result.derived[name] for name in names if name in result.derived]


def misses(run: Run, results: list[sid.Result]) -> list[str]:
    """What falls short in the first seed's result, or between the seeds."""
    first, estimates = results[0], [one.parameters | one.derived for one in results]
    if not all(name in one for one in estimates for name in FIRST_MODE):
        return ["no mode"]

    def within(estimate: Estimate, per_cent: float | None, factor: float) -> bool:
        return per_cent is None or 1 / factor < 100 * estimate.mean / per_cent < factor

    frequency, damping = (first.derived[name] for name in FIRST_MODE)
    near = [per_cent for hertz, per_cent in run.modes if abs(frequency.mean / hertz - 1) < 0.03]
    by_mode = _dampings(first, len(run.dampings))
    compared = [name for name in (*first.parameters, *FIRST_MODE) if "noise" not in name]
    met = {
        "frequency": bool(near),
        "damping": any(within(damping, per_cent, 1.35) for per_cent in near or [run.modes[0][1]]),
        "damping by mode": len(by_mode) == len(run.dampings)
        and all(within(one, per_cent, 1.5) for one, per_cent in zip(by_mode, run.dampings, strict=True)),
        "friction": run.friction is None or abs(first.parameters["friction"].mean / run.friction - 1) < 0.15,
        "free run": overall(first.free_run) < (0.25 if run.dampings else max(1.15 * run.error, run.error + 0.02)),
        "seeds": all(
            other[name].low <= one[name].mean <= other[name].high
            for one, other in itertools.permutations(estimates, 2)
            for name in compared
            if other[name].sd > 0
        ),
    }
    return [rule for rule, passes in met.items() if not passes]


def _shown(estimate: Estimate | None, factor: float = 1) -> str:
    scaled = estimate and Estimate(*(factor * number for number in dataclasses.astuple(estimate)))
    return " ± ".join(rounded(scaled)[:2]) if scaled else ""


def _reference(run: Run) -> str:
    hertz, damping = run.modes[0]
    dampings = ", ".join(f"{one:g}" for one in run.dampings or [damping] if one)
    middle = f"{run.friction:g} N" if run.friction else f"{dampings} %"
    return f"{hertz:.4g} Hz; {middle}; {run.error:g}"


def row(name: str, results: list[sid.Result], seconds: float) -> list[object]:
    run, first = RUNS[name], results[0]
    short = misses(run, results) + ([] if seconds < 60 else ["time"])
    return [
        f"`{name}`",
        _shown(first.derived.get(FIRST_MODE[0])),
        ", ".join(_shown(one, 100) for one in _dampings(first, len(run.dampings) or 1)),
        _shown(first.parameters.get("friction")),
        overall(first.free_run),
        kinds(first.repairs) or "none",
        "free run" if is_free_run_fit(first) else "likelihood",
        seconds,
        str(len(results)),
        _reference(run),
        f"{verdict(False)}: {', '.join(short)}" if short else verdict(True),
    ]


def scatter(repeats: list[sid.Result]) -> list[float]:
    """Of the first mode's frequency and damping between repeats, in their reported sd."""
    columns = [[one.derived[name] for one in repeats] for name in FIRST_MODE]
    return [float(np.std([one.mean for one in each], ddof=1) / rms([one.sd for one in each])) for each in columns]


def measured(job: str, seeds: range) -> Rows:
    repeats = []
    for name in (name for name, run in RUNS.items() if run.job == job):
        programs.forget()  # So that each run's time includes compilation, as a user's does.
        start, task = time.process_time(), problem(name)
        try:
            results = [sid.identify(*task, key=jax.random.key(seeds[0]))]
            seconds = time.process_time() - start
            results += [sid.identify(*task, key=jax.random.key(seed)) for seed in seeds[1:]]
        except ValueError as error:
            yield [f"`{name}`", *[""] * 8, _reference(RUNS[name]), f"{verdict(False)}: {error}"]
            continue
        yield row(name, results, seconds)
        if RUNS[name].repeats and results[0].derived:
            repeats.append(results[0])
    if len(repeats) > 1:
        apart = scatter(repeats)
        title = f"scatter of {len(repeats)} repeats"
        yield [title, *(f"{one:.1f} sd" for one in apart), *[""] * 7, verdict(max(apart) < MOST_SCATTER)]


PARTS = [
    Part("rigs", f"rig:{job}", partial(measured, job), 1) for job in dict.fromkeys(run.job for run in RUNS.values())
]

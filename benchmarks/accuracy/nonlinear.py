"""Seven runs of five nonlinear rigs, beside least-squares fits of their free runs that SciPy made."""

import itertools
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

import jaxsysid as sid
from benchmarks.accuracy.parts import Part, Rows, verdict
from benchmarks.accuracy.rigs import EXAMPLES
from jaxsysid.estimation.results.result import is_free_run_fit
from jaxsysid.jobs.job import read_job
from jaxsysid.jobs.running.execution import identify_arguments, model_of
from jaxsysid.machine import programs
from jaxsysid.models import Model
from jaxsysid.reports.findings import kinds, overall


def variables(file: str) -> dict[str, Any]:
    return scipy.io.loadmat(Path(os.environ["JAXSYSID_DATA"], "nonlinear", file), simplify_cells=True)


def pendulum() -> sid.Record:
    angle = variables("pendulum/SingleDataFreeSwing_1_Dt_0_0001.mat")["Theta1"]["signals"]["values"]
    return sid.Record(outputs=angle[:80_000:100], dt=0.01)


def double_pendulum() -> sid.Record:
    pieces = variables("double_pendulum/DoublePendulumDataForParameterEstimation.mat")["Y_id"]
    return sid.Record(outputs=np.hstack(list(pieces))[:2, :8000:10].T - np.pi, dt=0.01)


def sloshing(decay: int) -> sid.Record:
    return sid.Record(outputs=variables("sloshing/xData.mat")["xData"][decay - 1][1][:1500], dt=0.033)


def resonant_beam(hit: int) -> sid.Record:
    return sid.Record(outputs=variables("resonant_beam/data.mat")["xData"][hit - 1][1][:5120:4], dt=1 / 1280)


def bistable(*, filtered: bool = True) -> sid.Record:
    """The reference takes the accelerometer's drift out first."""
    base, laser = (variables("bistable/left_eq_point.mat")[name][:, 1] for name in ("X1", "X3"))
    if filtered:
        base = scipy.signal.sosfiltfilt(scipy.signal.butter(4, 2, "highpass", fs=64, output="sos"), base)
    return sid.Record(base[800:2400], laser[800:2400], dt=1 / 64)


class Run(NamedTuple):
    job: str
    record: Callable[[], sid.Record]
    reference: dict[str, tuple[float, float]]
    """Each parameter that the record fixes, and by what share other fair fits of the model differ from it."""
    error: float
    """Of the reference's free run."""
    flaws: frozenset[str] = frozenset({"offset"})
    """Those that the record may have."""


def _decay(damping: tuple[float, float], stiffness: tuple[float, float], cubic: tuple[float, float]) -> Any:
    return {"damping": damping, "stiffness": stiffness, "cubic": cubic}


RUNS = {
    "pendulum": Run("pendulum", pendulum, {"stiffness": (65.11, 0.01), "friction": (0.151, 0.12)}, 0.0427),
    "double-pendulum": Run(
        "double-pendulum",
        double_pendulum,
        {"a": (0.48961, 0.005), "b": (0.8798, 0.01), "g1": (59.041, 0.005), "g2": (49.902, 0.005)},
        0.0261,
    ),
    "sloshing-1": Run("sloshing", partial(sloshing, 1), _decay((0.132, 0.05), (61.166, 0.003), (-0.391, 0.2)), 0.0367),
    "sloshing-2": Run("sloshing", partial(sloshing, 2), _decay((0.125, 0.06), (61.046, 0.001), (-0.374, 0.1)), 0.0236),
    "resonant-beam-1": Run(
        "resonant-beam",
        partial(resonant_beam, 1),
        {"f1": (122.48, 5e-4), "f2": (243.44, 5e-4), "z1": (0.000855, 0.08), "z2": (0.00164, 0.15)}
        | {"s1": (0.0044, 0.05), "s2": (0.00248, 0.15)},
        0.023,
    ),
    "resonant-beam-10": Run(
        "resonant-beam",
        partial(resonant_beam, 10),
        {"f1": (122.44, 5e-4), "f2": (243.41, 5e-4), "z1": (0.00115, 0.15), "s1": (0.00374, 0.05)},
        0.0392,
    ),
    "bistable": Run(
        "bistable",
        bistable,
        {"gain": (-48.35, 0.02), "damping": (0.782, 0.08), "stiffness": (3387, 0.01)}
        | {"cubic": (-2.5e6, 0.3), "base": (196, 0.06)},
        0.109,
        frozenset({"offset", "delay"}),
    ),
}


def problem(name: str) -> tuple[Model, sid.Record, dict[str, Any]]:
    """The model and the ranges are the job's, and the record is cut as the reference's was."""
    job = read_job(EXAMPLES / f"{RUNS[name].job}.toml", EXAMPLES)
    with model_of(job) as (model, _):
        return model, RUNS[name].record(), identify_arguments(job, model)["unknowns"]


def departure(run: Run, result: sid.Result) -> tuple[float, str]:
    """The largest from the reference, in its tolerances, and whose it is."""
    return max(
        (abs(result.parameters[name].mean / value - 1) / share, name) for name, (value, share) in run.reference.items()
    )


def misses(run: Run, results: list[sid.Result]) -> list[str]:
    met = {
        "reference": all(departure(run, one)[0] < 1 for one in results),
        "free run": all(overall(one.free_run) < 1.15 * run.error for one in results),
        "false repair": all(repair.kind in run.flaws for one in results for repair in one.repairs),
        "seeds": all(
            other.parameters[name].low <= one.parameters[name].mean <= other.parameters[name].high
            for one, other in itertools.permutations(results, 2)
            for name in run.reference
        ),
    }
    return [rule for rule, passes in met.items() if not passes]


def measured(name: str, seeds: range) -> Rows:
    programs.forget()  # So that the time includes compilation, as a user's does.
    run, start, task = RUNS[name], time.process_time(), problem(name)
    results = [first := sid.identify(*task, key=jax.random.key(seeds[0]))]
    seconds = time.process_time() - start
    results += [sid.identify(*task, key=jax.random.key(seed)) for seed in seeds[1:]]
    size, whose = max(departure(run, one) for one in results)
    short = misses(run, results)
    yield [
        f"`{name}`",
        f"{size:.2f}, `{whose}`",
        overall(first.free_run),
        run.error,
        kinds(first.repairs) or "none",
        "free run" if is_free_run_fit(first) else "likelihood",
        seconds,
        str(len(results)),
        f"{verdict(False)}: {', '.join(short)}" if short else verdict(True),
    ]


PARTS = [Part("nonlinear", f"nonlinear:{name}", partial(measured, name), 5) for name in RUNS]

"""The Silverbox from file to result, beside a simulation fit by `scipy.optimize.least_squares`.

The peer is given much: a compiled simulator with exact derivatives, a spline through the input, and a start from a
linear regression. It has no intervals. Both are scored by its simulator, on one free run over the whole file.
"""

import json
import os
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.interpolate
import scipy.io
import scipy.optimize

from benchmarks.speed.commands import command
from benchmarks.speed.timing import Rows

JOB = Path(__file__).parents[2] / "examples/silverbox.toml"
NAMES = ("mass", "damping", "stiffness", "quadratic", "cubic", "force_offset")
DT, SUBSTEPS, TRAINING = 2**14 / 1e7, 4, slice(40650, 105712)
TESTS = (slice(105712, 127400), slice(100, 40575), slice(100, 32100))
# A free run forgets its start within this many samples.
RUN_IN = 500


@jax.jit
def _free_run(values: jax.Array, forces: jax.Array) -> jax.Array:
    mass, damping, stiffness, quadratic, cubic, offset = values
    h = DT / SUBSTEPS

    def slope(x: jax.Array, v: jax.Array, force: jax.Array) -> tuple[jax.Array, jax.Array]:
        return v, (force + offset - damping * v - x * (stiffness + x * (quadratic + x * cubic))) / mass

    def step(state: tuple[jax.Array, jax.Array], force: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        x, v = state
        a = slope(x, v, force[0])
        b = slope(x + h / 2 * a[0], v + h / 2 * a[1], force[1])
        c = slope(x + h / 2 * b[0], v + h / 2 * b[1], force[1])
        d = slope(x + h * c[0], v + h * c[1], force[2])
        return (x + h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0]), v + h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])), x

    return jax.lax.scan(step, (0.0, 0.0), forces)[1][::SUBSTEPS]


def _forces(force: np.ndarray) -> np.ndarray:
    """At the start, middle and end of each sub-step."""
    instants = np.arange(len(force) * SUBSTEPS)[:, None] + np.array([0, 0.5, 1])
    return scipy.interpolate.CubicSpline(np.arange(len(force)), force)(instants / SUBSTEPS)


def _least_squares(force: np.ndarray, motion: np.ndarray) -> np.ndarray:
    spline, times = (
        scipy.interpolate.make_interp_spline(DT * np.arange(len(motion)), motion, 7),
        DT * np.arange(len(motion)),
    )
    terms = np.column_stack([spline(times, 2), spline(times, 1), motion, motion**2, motion**3, -np.ones_like(motion)])
    start, forces = np.linalg.lstsq(terms, force)[0], jnp.asarray(_forces(force))

    def errors(values: jax.Array) -> jax.Array:
        return (_free_run(values, forces) - motion)[RUN_IN:]

    return scipy.optimize.least_squares(jax.jit(errors), start, jax.jit(jax.jacfwd(errors)), x_scale="jac").x


def silverbox(quick: bool) -> Rows:
    data = Path(os.environ.get("JAXSYSID_DATA", "")) / "silverbox/SNLS80mV.mat"
    if not data.exists():
        print("Skipped: JAXSYSID_DATA does not name a folder with silverbox/SNLS80mV.mat.")
        return
    fits = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, line in {"jaxsysid": "", "jaxsysid, `process_noise = 0`": "process_noise = 0\n"}.items():
            job = Path(folder) / "job.toml"
            job.write_text(JOB.read_text().replace("[model]\n", f"[model]\n{line}"))
            done = command("identify", job, "--data", data, "--out", folder, "--overwrite", "--json")
            fits[name] = done.seconds, np.array([json.loads(done.printed)["parameters"][key]["mean"] for key in NAMES])
    with jax.enable_x64(True):
        start = time.perf_counter()
        force, motion = (scipy.io.loadmat(data)[name].ravel() for name in ("V1", "V2"))
        values = _least_squares(force[TRAINING], motion[TRAINING])
        fits["`least_squares`"] = time.perf_counter() - start, values
        for name, (seconds, values) in fits.items():
            errors = 1e3 * (np.asarray(_free_run(values, _forces(force))) - motion)
            scores = ", ".join(f"{np.sqrt(np.mean(errors[rows][50:] ** 2)):.3f}" for rows in TESTS)
            yield {"fit": name, "seconds": seconds, "error on the three tests (mV)": scores}

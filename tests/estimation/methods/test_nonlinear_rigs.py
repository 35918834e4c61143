"""Measured nonlinear rigs, against the references that `benchmarks/accuracy/nonlinear.py` holds."""

import jax
import pytest

import jaxsysid as sid
from benchmarks.accuracy import nonlinear
from benchmarks.accuracy.rigs import EXAMPLES
from jaxsysid.jobs.job import read_job
from jaxsysid.jobs.running.execution import identify_arguments, model_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data")]


@pytest.mark.parametrize("name", nonlinear.RUNS)
def test_each_run_is_within_its_tolerances(name):
    assert nonlinear.misses(nonlinear.RUNS[name], [sid.identify(*nonlinear.problem(name))]) == []


@pytest.mark.parametrize(
    ("name", "folder"), [("pendulum", "pendulum"), ("sloshing-1", "sloshing"), ("bistable", "bistable")]
)
def test_the_job_takes_the_published_file_as_it_is(name, folder, data):
    job = read_job(EXAMPLES / f"{nonlinear.RUNS[name].job}.toml", data / "nonlinear" / folder)
    with model_of(job) as (model, _):
        result = sid.identify(model, job.sources[0].read()[0], **identify_arguments(job, model))
    assert nonlinear.misses(nonlinear.RUNS[name], [result]) == []


def test_a_beam_whose_model_does_not_soften_gets_its_damping_and_no_tone():
    model, record, unknowns = nonlinear.problem("resonant-beam-1")
    result = sid.identify(model, record, {name: span for name, span in unknowns.items() if name != "s1"})
    assert {one.kind for one in result.repairs} <= {"offset"} and "lacks something" in result.warnings[-1]
    assert result.parameters["z1"].mean == pytest.approx(0.000855, rel=0.08)


def test_a_laser_that_sees_the_base_is_not_late():
    ranges = {"mass": (0.002, 0.5), "damping": (0.001, 0.5), "stiffness": (5, 2000), "cubic": (-3e5, 3e5)}
    result = sid.identify(sid.models.Duffing(1.0, measures="velocity"), nonlinear.bistable(filtered=False), ranges)
    assert "delay" not in {one.kind for one in result.repairs} and "laser sees the base move" in result.warnings[-1]


@pytest.mark.parametrize("seed", range(2))
def test_the_beam_in_chaos_has_the_stiffness_of_its_restoring_force(seed):
    """A regression of the restoring force on the integrated velocity gives -710 to -860."""
    base, laser = (nonlinear.variables("bistable/DPsv00010.mat")[name][:, 1] for name in ("X1", "X3"))
    model, _, unknowns = nonlinear.problem("bistable")
    unknowns = dict(unknowns) | {"stiffness": (-4000, -50), "cubic": (100, 1e6), "base": (0, 400)}
    result = sid.identify(model, sid.Record(base, laser, dt=1 / 2048).decimated(8), unknowns, key=jax.random.key(seed))
    assert -900 < result.parameters["stiffness"].mean < -670 and result.forecast.horizon < 0.3


def test_the_swept_beam_needs_no_filter_on_its_drifting_accelerometer():
    model, _, unknowns = nonlinear.problem("bistable")
    result = sid.identify(model, nonlinear.bistable(filtered=False), unknowns)
    assert nonlinear.misses(nonlinear.RUNS["bistable"], [result]) == [] and "left out" in result.warnings[0]

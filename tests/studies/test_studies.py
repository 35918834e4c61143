"""One short record of each study. The scripts in `benchmarks/` judge them over twenty."""

import dataclasses
import functools

import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.studies.reference import maximum_likelihood

CONSTANT = [name for name in sid.studies.names() if sid.studies.get(name).is_constant]
SHARES = {"beam-with-cable": 0.15, "nonlinear-link": 0.3}
LOOKING_AHEAD = [f"{name}:look_ahead" for name in ("beam-with-cable", "three-mass-chain")]
LITTLE_INFORMATION = ("three-mass-chain", "nonlinear-link")
# The accuracy page's other miss of this kind, nonlinear-link, shows only over many records.
MISSES = ("three-mass-chain",)
KNOWN_MISS = pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="The parameters walk as states of the particles, which forget the record.",
)
RUNS = [*CONSTANT, "chaotic-duffing:ltl", "hardening-duffing:mtrl", *LOOKING_AHEAD]


@functools.cache
def solved(run):
    name, _, alternative = run.partition(":")
    study = sid.studies.get(name)
    filter = study.alternatives.get(alternative, study.filter)
    study = dataclasses.replace(study, duration=study.duration * SHARES.get(name, 0.5), filter=filter)
    case = study.case(0)
    assert all(case.model.parameters()[unknown] != value for unknown, value in case.truth.items())
    return case, study.solve(case).parameters


@pytest.mark.slow
@pytest.mark.parametrize("run", [pytest.param(run, marks=KNOWN_MISS if run in MISSES else ()) for run in RUNS])
def test_estimate_agrees_with_maximum_likelihood_and_the_truth(run):
    case, found = solved(run)
    reference, widest = maximum_likelihood(case), {unknown: 0.1 * truth for unknown, truth in case.truth.items()}
    if run.partition(":")[0] in LITTLE_INFORMATION:
        # No estimator gets within a tenth on these short records, so the yardstick is a bank of extended filters.
        best = sid.identify(case.model, case.record, case.unknowns, method="bank", filter="extended").parameters
        widest = {unknown: 1.3 * one.sd for unknown, one in best.items()}
    for unknown, truth in case.truth.items():
        assert found[unknown].sd < widest[unknown]
        assert abs(found[unknown].mean - reference[unknown]) < found[unknown].sd
        assert abs(found[unknown].mean - truth) < 3.5 * found[unknown].sd


@pytest.mark.slow
@pytest.mark.parametrize("run", MISSES)
def test_a_known_miss_still_holds_the_truth_in_its_interval(run):
    case, found = solved(run)
    for unknown, truth in case.truth.items():
        assert abs(found[unknown].mean - truth) < 3.5 * found[unknown].sd


@pytest.mark.slow
def test_damage_is_followed_timed_and_sized_and_a_sound_record_shows_none():
    study = sid.studies.get("damaged-duffing")
    case = study.case(0)
    track = study.solve(case)
    (change,) = track.changes
    size, sd = change.sizes["stiffness"]
    assert change.time == pytest.approx(10, abs=0.15)
    assert abs(size + 2.25) < 3.5 * sd < 0.4
    assert np.abs(track.online["stiffness"].estimate[1500:] / 3.75 - 1).max() < 0.1
    assert track.warnings == []
    sound = dataclasses.replace(study, paths=lambda times, key: {"stiffness": np.full(len(times), 6.0)})
    assert sound.solve(sound.case(0)).changes == []


@pytest.mark.slow
def test_the_building_shows_its_loss_of_stiffness_within_a_second():
    study = sid.studies.get("four-storey-building")
    case = study.case(0)
    online = study.solve(case).online
    assert (
        online["storey2.stiffness"].estimate[200:250].min()
        < 0.7 * 2e8
        < online["storey2.stiffness"].estimate[50:200].min()
    )
    assert np.mean([(online[name].low < path) & (path < online[name].high) for name, path in case.paths.items()]) > 0.85

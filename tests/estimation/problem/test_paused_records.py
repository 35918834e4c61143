"""A pause in the clock gives what the same stretch gives when it is filled with NaN."""

import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.estimation.results.assembly.summary import provenance
from tests.support import KEY, approx, duffing

ROWS = np.r_[:150, 900:1050]
MODEL, RANGE = duffing(initial_state=[0.0, 0.0]), {"stiffness": (100, 250)}


@pytest.fixture(scope="module")
def pair():
    steps = np.arange(1050)
    force = np.interp(steps, ROWS, 10 * np.cos(ROWS / 13))
    whole = sid.simulate(MODEL, sid.Record(force, dt=1 / 128, hold="linear"), key=KEY).record
    filled = whole.with_outputs(np.where(np.isin(steps, ROWS)[:, None], whole.outputs, np.nan))
    return filled, sid.Record(force[ROWS], whole.outputs[ROWS], times=whole.times[ROWS], hold="linear")


def test_identify(pair):
    filled, paused = (sid.identify(MODEL, record, RANGE) for record in pair)
    assert paused.parameters["stiffness"].mean == approx(filled.parameters["stiffness"].mean, rel=1e-6)
    assert paused.method == filled.method
    assert np.array_equal(paused.fit.times, pair[1].times)
    assert paused.fit.predicted == approx(filled.fit.predicted[ROWS], abs=1e-6)
    assert paused.provenance["records_sha256"] == provenance(KEY, pair[1:])["records_sha256"]


@pytest.mark.slow
def test_track(pair):
    filled, paused = (sid.track(MODEL, record, RANGE, changes=1) for record in pair)
    assert np.array_equal(paused.times, pair[1].times)
    assert np.array_equal(paused.fit.times, pair[1].times)
    assert paused.bands["stiffness"].estimate == approx(filled.bands["stiffness"].estimate[ROWS], rel=1e-6)
    assert paused.online["stiffness"].sd == approx(filled.online["stiffness"].sd[ROWS], rel=1e-6)


def test_a_swinging_hold_is_among_the_warnings(pair):
    record = sid.Record(pair[1].inputs, pair[1].outputs, times=pair[1].times)
    assert "the cubic hold swings" in sid.identify(MODEL, record, RANGE, method="bank").warnings[0]

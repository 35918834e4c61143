import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.estimation import ModalTracker
from jaxsysid.estimation.modal.conditioning import SpikeGate
from jaxsysid.signals.decimation import Decimator
from tests.support import KEY

RECORD = sid.studies.get("flutter").case(0).record[:7000]
CLEAN, ROWS = np.asarray(RECORD.outputs), np.arange(7000)[:, None]
SD, LOST = CLEAN.std(axis=0), np.random.default_rng(0).random(CLEAN.shape)
FLAWED = {
    "spikes": CLEAN + 300 * SD * (LOST < 0.0005),
    "drift and gaps": np.where(LOST < 0.01, np.nan, CLEAN + SD * ROWS * [0.02, -0.01, 0.005, 0.01]),
    "a tone": CLEAN + 2 * SD * np.sin(2 * np.pi * 6.3 * RECORD.dt * ROWS) * [1, -1, 0.5, 1],
    "a slow channel": np.where((ROWS % 2 == 1) & (np.arange(4) == 2), np.nan, CLEAN),
}


def followed(outputs):
    record = RECORD.with_outputs(outputs)
    found = sid.modes(record[:3000], band=(2, 10))
    return found, record[3000:], sid.track(found, record[3000:], method=ModalTracker("recursive"), key=KEY)


@pytest.fixture(scope="module")
def plain():
    return followed(CLEAN)[2]


@pytest.mark.parametrize("flaw", FLAWED)
def test_a_flaw_moves_the_track_by_less_than_its_band(plain, flaw):
    *_, track = followed(FLAWED[flaw])
    for name in (f"mode{number}.{kind}" for number in (1, 2) for kind in ("frequency", "damping_ratio")):
        moved = (track.bands[name].estimate - plain.bands[name].estimate) / plain.bands[name].sd
        assert np.sqrt(np.mean(moved**2)) < 0.6
    assert track.alarms == []
    assert np.isnan(track.fit.measured).mean() < 0.05


def test_blocks_do_not_matter_with_every_flaw_at_once():
    found, record, whole = followed(sum(FLAWED.values()) - 3 * CLEAN)
    stream = ModalTracker("recursive").stream(found, key=KEY)
    parts = [stream.feed(record[first:end]) for first, end in [(0, 77), (77, 80), (80, 4000)]]
    np.testing.assert_allclose(
        np.vstack([part.fit.measured for part in parts]), whole.fit.measured, atol=1e-9 * SD.max()
    )


def test_the_gate_takes_spikes_and_lets_a_lasting_rise_through():
    values = np.random.default_rng(0).normal(size=(5000, 1)) * np.where(ROWS[:5000] < 3000, 1, 100)
    values[1000] = 40
    lost = np.flatnonzero(np.isnan(SpikeGate(1)(values)))
    assert lost[0] == 1000
    assert 3000 <= lost[1] <= lost[-1] < 3020


def test_the_decimator_does_without_a_few_samples_but_not_across_a_gap():
    signal = 9.81 + np.sin(2 * np.pi * 0.07 * ROWS[:3000]) * np.ones(3)
    damaged = signal.copy()
    damaged[LOST[:3000, 0] < 0.05, 0], damaged[1::2, 1], damaged[1000:1100, 2] = np.nan, np.nan, np.nan
    (whole, rows), (guessed, _) = Decimator(4)(signal), Decimator(4)(damaged)
    np.testing.assert_allclose(guessed[:, :2], whole[:, :2], atol=0.01)
    assert np.isnan(guessed[(rows - 44 > 1004) & (rows - 44 < 1096), 2]).all()
    assert np.nanmax(np.abs(guessed - whole)) < 0.3

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.machine import programs, store
from tests.support import duffing, duffing_record

MAPS = Path("/proc/self/maps")
FILTER = sid.filters.extended(scheme=sid.schemes.Heun(1))


def new_model(rate):
    class Decay(sid.models.DiscreteModel):
        state_size, input_size, noise_size = 1, 0, 1

        def transition(self, t, x, u, w):
            return rate * x + w

        def observe(self, t, x, u):
            return x

    return Decay(measurement_noise=1.0, initial_state=[1.0], initial_sd=0.0)


def maps():
    return MAPS.read_bytes().count(b"\n")


@pytest.mark.skipif(not MAPS.exists(), reason="Only Linux lists its memory maps")
def test_programs_that_were_used_longest_ago_give_back_their_memory_maps(monkeypatch):
    record = sid.Record(outputs=[np.nan, 0.0], dt=1)
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())

    def run(rate):
        # The second sample is a normal of mean `rate` and variance 2.
        height = sid.run(FILTER, new_model(rate), record, keep=()).log_likelihood
        assert height == pytest.approx(-0.5 * np.log(4 * np.pi) - rate**2 / 4)

    run(0.0)
    before = maps()
    run(0.1)
    each = maps() - before
    monkeypatch.setattr(programs, "_share_of_maps", lambda: 0.25 + 0.1 * (maps() - before) / each)
    for rate in np.linspace(0.2, 0.9, 8):
        run(rate)
    assert maps() - before < 5 * each


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """Starts as a new process would, with a store on disk; and gives the names of what has been traced since."""
    names, jitted = [], programs._jitted
    monkeypatch.setattr(store, "_folder", tmp_path)
    monkeypatch.setattr(programs, "_jitted", lambda *given: names.append(given[0].__name__) or jitted(*given))

    def afresh():
        monkeypatch.setattr(programs, "_kept", type(programs._kept)())
        names.clear()
        return names

    return afresh


def test_a_stored_program_is_not_traced_again_and_is_never_stale(traces, tmp_path, monkeypatch):
    record = duffing_record(20)

    def height(model=None, filter=FILTER):
        names = traces()
        return float(sid.run(filter, model or duffing(), record).log_likelihood), bool(names)

    first, traced = height()
    assert (traced, height()) == (True, (first, False))
    assert height(duffing(cubic=1e5))[0] != first
    changes = [
        {"model": dataclasses.replace(duffing(), measures="displacement", measurement_noise=1.0)},
        {"filter": sid.filters.extended(scheme=sid.schemes.Heun(2))},
    ]
    for change in changes:
        assert height(**change)[1]
    with monkeypatch.context() as patch:
        patch.setattr(store, "source_digest", lambda: "a later release")
        assert height() == (first, True)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:-9])
    assert [height(), height()] == [(first, True), (first, False)]


def test_a_program_with_a_users_code_in_it_is_always_traced(traces, tmp_path):
    record = sid.Record(outputs=[np.nan, 0.0], dt=1)
    for rate in (0.2, 0.6):
        traces()
        height = sid.run(FILTER, new_model(rate), record, keep=()).log_likelihood
        assert height == pytest.approx(-0.5 * np.log(4 * np.pi) - rate**2 / 4)
    assert not list(tmp_path.iterdir())
    for foreign in (jnp.tanh, lambda x: x, object(), new_model(0.1).observe):
        assert store.path_for((jax.tree.structure(duffing()), foreign), jax.devices()[0]) is None

import dataclasses
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxsysid as sid
from jaxsysid.compiler import store
from jaxsysid.machine import placement, programs
from jaxsysid.numerics.trees import is_key
from tests.support import KEY, duffing, duffing_record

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
    programs.forget()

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

    # What JAX's own cache answers is not stored a second time.
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield afresh
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


def test_forgotten_programs_are_traced_again(traces, monkeypatch):
    monkeypatch.setattr(store, "_folder", None)
    names, record, counts = traces(), duffing_record(20), []
    for forget in (False, False, True):
        if forget:
            programs.forget()
        names.clear()
        sid.run(FILTER, duffing(), record)
        counts.append(len(names))
    assert counts[0] == counts[2] > counts[1] == 0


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


@pytest.mark.slow
def test_a_stored_factorisation_runs_in_a_new_process_and_beside_the_cache_of_jax(tmp_path):
    script = f"""
import jax, pathlib, sys, jaxsysid as sid, numpy as np
from jaxsysid.compiler import store
from jaxsysid.machine import programs
store.use(pathlib.Path({str(tmp_path)!r}, "own"))
jax.config.update("jax_enable_compilation_cache", True)
jax.config.update("jax_compilation_cache_dir", {str(tmp_path / "jax")!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
programs._jitted = None if sys.argv[1:] else programs._jitted
sensors, noises = [sid.models.sensors.Velocity("mass5")], dict(process_noise=1.0, measurement_noise=0.1)
model = sid.models.chain([1.0] * 5, 100.0, 0.5, sensors, forces="mass1", **noises)
print(sid.run(sid.filters.extended(), model, sid.Record(np.ones(9), np.zeros(9), dt=0.01)).log_likelihood)
"""
    first, again = (subprocess.check_output([sys.executable, "-c", script, *more]) for more in ([], ["untraced"]))
    shutil.rmtree(tmp_path / "own")
    assert {again, *(subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))} == {first}


@pytest.mark.slow
def test_a_model_that_solves_equations_does_not_lock_up_a_bank():
    script = """
import jax, jax.numpy as jnp, jaxsysid as sid, numpy as np
class Implicit(sid.models.DiscreteModel):
    rate: float = 1.0
    state_size, input_size, noise_size = 12, 0, 1
    def transition(self, t, x, u, w):
        return jnp.linalg.solve(2 * jnp.eye(12) + jnp.outer(x, x), self.rate * x + w)
    def observe(self, t, x, u):
        return x[:1]
given = Implicit(measurement_noise=1.0), {"rate": np.ones(64)}, sid.Record(outputs=np.zeros(10), dt=1)
print(sid.run_bank(sid.filters.bootstrap(1024), *given, key=jax.random.key(0)).status.ok.all())
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=600).strip() == b"True"


@pytest.mark.parametrize("filter", [FILTER, sid.filters.bootstrap(64, scheme=sid.schemes.Heun(1))], ids=["ekf", "pf"])
def test_another_length_takes_the_same_programs_and_gives_what_jit_gives(filter, caplog):
    model, whole, cubics = duffing(measurement_noise=0.3), duffing_record(100), {"cubic": np.array([2e5, 3e5, 4e5])}

    def both(record):
        return sid.run(filter, model, record, key=KEY), sid.run_bank(filter, model, cubics, record, key=KEY)

    both(whole[:96])
    with jax.log_compiles(False), caplog.at_level("DEBUG", "jax._src.dispatch"):
        padded = both(whole[:71])
    assert "XLA compilation" not in caplog.text
    numbers = [jax.tree.map(placement.free, one) for one in (padded, jax.jit(both)(whole[:71]))]
    for ours, plain in zip(*map(jax.tree.leaves, numbers), strict=True):
        if not is_key(ours):
            np.testing.assert_allclose(ours, plain, rtol=1e-7, atol=1e-12, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("cubic", [0.0, 3e5], ids=["linear", "nonlinear"])
def test_a_search_compiles_each_program_once_and_none_for_another_length(cubic, traces):
    model, whole, names = duffing(cubic=cubic), duffing_record(400), traces()
    sid.identify(model, whole[:380], {"stiffness": (50, 400)}, repairs=False)
    assert all(names.count(name) <= 1 for name in ("_advance", "_start", "_piece"))
    names.clear()
    sid.identify(model, whole[:333], {"stiffness": (50, 400)}, repairs=False)
    assert not names


def test_a_program_with_a_users_code_in_it_is_always_traced(traces, tmp_path):
    record = sid.Record(outputs=[np.nan, 0.0], dt=1)
    for rate in (0.2, 0.6):
        traces()
        height = sid.run(FILTER, new_model(rate), record, keep=()).log_likelihood
        assert height == pytest.approx(-0.5 * np.log(4 * np.pi) - rate**2 / 4)
    assert not list(tmp_path.iterdir())
    for foreign in (jnp.tanh, lambda x: x, object(), new_model(0.1).observe):
        assert store.path_for((jax.tree.structure(duffing()), foreign), jax.devices()[0]) is None

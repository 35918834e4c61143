"""What the default fit compiles, imports and leaves undone."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.estimation.methods.auto import differences
from jaxsysid.estimation.methods.auto.examination import mending
from jaxsysid.estimation.methods.auto.examination.free_search import spectra
from jaxsysid.machine import programs
from tests.support import approx

RANGES = {"stiffness": (20, 900), "damping": (0.1, 10)}


def shaken(count, cubic, seed=0, **noises):
    true = sid.models.Duffing(
        1.0, 1.5, 150.0, cubic=cubic, **{"process_noise": 0.05, "measurement_noise": 1e-3} | noises
    )
    forces = sid.Record(10 * np.random.default_rng(seed).normal(size=count + 50), dt=0.02)
    return jax.tree.map(np.asarray, sid.simulate(true, forces, key=jax.random.key(seed)).record)[50:]


@pytest.fixture
def loops(monkeypatch):
    """The names of the programs with a loop that are compiled from now on."""
    programs.forget()
    made, compile = [], jax.stages.Lowered.compile

    def noted(lowered, *options):
        if "stablehlo.while" in (text := lowered.as_text()):
            made.append(re.search(r"@jit_+([a-z_]+)", text)[1])
        return compile(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", noted)
    return made


def test_a_nonlinear_fit_compiles_two_loops_for_all_its_stages_and_every_later_record(loops):
    model, whole = sid.models.Duffing(1.0, cubic=2e3), shaken(2500, 2e3)
    records = whole.with_outputs(whole.outputs + 0.01), whole[:300].with_missing(np.arange(300) % 7 == 3)
    loops.clear()
    results = [sid.identify(model, record, RANGES, fit="free_run") for record in records]
    assert loops == ["play", "play"]
    assert [[one.kind for one in result.repairs] for result in results] == [["offset"], []]
    assert all(result.parameters["stiffness"].mean == approx(150, rel=0.01) for result in results)


def test_a_linear_fit_compiles_no_filter(loops):
    record = shaken(600, 0.0)
    loops.clear()
    result = sid.identify(sid.models.Duffing(1.0), record, RANGES)
    assert loops == ["systems"]
    assert "from 4 starts" in result.steps[0]
    assert result.parameters["stiffness"].mean == approx(150, rel=0.01)


def test_a_fit_imports_no_library_that_it_does_not_need():
    code = """
import sys, numpy as np, jaxsysid as sid
record = sid.Record(*np.random.default_rng(0).normal(size=(2, 100)), dt=0.02)
str(sid.identify(sid.models.Duffing(1.0, 1.0), record, {"stiffness": sid.priors.Normal(100, 10)}))
slow = "scipy.stats scipy.optimize scipy.signal scipy.interpolate scipy.sparse matplotlib pandas optax".split()
print([name for name in slow if name in sys.modules])
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize("sign", [1, -1])
def test_the_free_runs_search_widens_only_if_its_first_starts_fail(sign, monkeypatch):
    widened, matching = [], spectra.Spread.matching
    monkeypatch.setattr(spectra.Spread, "matching", lambda *given: widened.append(1) or matching(*given))
    record = shaken(600, 0.0)
    result = sid.identify(sid.models.Duffing(1.0), record.with_outputs(sign * record.outputs), RANGES, fit="free_run")
    assert (bool(widened), [one.kind for one in result.repairs]) == ((True, ["sign"]) if sign < 0 else (False, []))
    assert result.parameters["stiffness"].mean == approx(150, rel=0.01)


@pytest.mark.slow
def test_one_sided_differences_give_a_long_record_the_same_posterior(monkeypatch):
    model, record = sid.models.Duffing(1.0, cubic=2e3), shaken(32_000, 2e3)
    found = sid.identify(model, record, RANGES).parameters
    monkeypatch.setattr(differences, "_MANY_SAMPLES", np.inf)
    for name, central in sid.identify(model, record, RANGES).parameters.items():
        assert (found[name].mean, found[name].sd) == (
            approx(central.mean, abs=0.15 * central.sd),
            approx(central.sd, rel=0.1),
        )


@pytest.mark.slow
def test_a_piece_of_a_long_record_settles_a_wrong_model_and_not_a_small_flaw(monkeypatch):
    """The drift passes through zero in the piece that is looked at first, and is too faint to show there."""
    wholes, mended = [], mending.Mender.mended
    monkeypatch.setattr(mending.Mender, "mended", lambda *given: wholes.append(1) or mended(*given))
    record = shaken(40_000, 0.0)
    drifting = record.with_outputs(record.outputs + 1e-6 * (record.times - 80)[:, None])
    result = sid.identify(sid.models.Duffing(1.0), drifting, RANGES)
    (drift,) = (one for one in result.repairs if one.kind == "drift")
    assert drift.mean == approx(1e-6, abs=3 * drift.sd) and wholes
    wholes.clear()
    result = sid.identify(sid.models.Duffing(1.0), shaken(40_000, 2e4), RANGES)
    assert not (wholes or result.repairs) and "Make 'cubic' unknown" in result.warnings[-1]

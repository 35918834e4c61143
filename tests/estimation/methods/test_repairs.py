"""Flaws are put into records that NumPy simulated, and `auto` has to name them and get the structure right."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy import linalg, signal

import jaxsysid as sid
from benchmarks.judge.variation import varied
from jaxsysid.estimation.results.assembly import misfit
from jaxsysid.estimation.results.result import is_free_run_fit
from jaxsysid.studies.flawed import SYSTEMS, flawed_case
from jaxsysid.studies.judging import told_only_ranges

DT, COUNT, FINE = 0.02, 1200, 10
TRUTH = {"stiffness": 400.0, "damping": 1.2}
RANGES = {"stiffness": (40, 4000), "damping": (0.05, 20)}
MODEL = sid.models.Duffing(mass=1)
TIMES = DT * np.arange(COUNT)


def shaken(seed=0, *, late=0, second_mode=0.0, random_force=0.02):
    """The force, and the displacement over a noise of 2 %. `late` is in tenths of a sample."""
    rng, ticks = np.random.default_rng(seed), FINE * (COUNT + 200)
    force = signal.sosfilt(signal.butter(8, 9, fs=FINE / DT, output="sos"), 5 * rng.normal(size=ticks))
    whole = force + random_force * rng.normal(size=ticks) / np.sqrt(DT / FINE) * 0.1

    def response(stiffness, damping):
        return signal.lsim(([1], [1, damping, stiffness]), whole, DT / FINE * np.arange(ticks))[1]

    motion = response(*TRUTH.values()) + (second_mode and second_mode * response(1500, 3.0))
    rows = FINE * (100 + np.arange(COUNT))
    return force[rows], motion[rows - late] + 0.02 * motion.std() * rng.normal(size=COUNT)


def identified(force, motion, **options):
    return sid.identify(MODEL, sid.Record(force, motion, dt=DT, output_names="top"), RANGES, **options)


def assert_right(result, truth=TRUTH):
    for name, value in truth.items():
        assert abs(result.parameters[name].mean - value) < 3.5 * result.parameters[name].sd


def by_kind(result):
    return {repair.kind: repair for repair in result.repairs}


@pytest.fixture(scope="module")
def clean():
    return identified(*shaken())


def test_a_clean_record_gets_no_repair_and_keeps_the_likelihood(clean):
    assert_right(clean)
    assert (clean.repairs, clean.warnings) == ([], [])
    assert not is_free_run_fit(clean)
    off = identified(*shaken(), repairs=False, fit="likelihood")
    assert off.parameters == clean.parameters


def test_the_free_run_is_that_of_an_independent_simulation(clean):
    force, motion = shaken()
    fine = DT / FINE * np.arange(FINE * (COUNT - 1) + 1)
    system = signal.lti([1], [1, clean.point_estimate["damping"], clean.point_estimate["stiffness"]]).to_ss()
    forced = signal.lsim(system, signal.resample_poly(force, FINE, 1, window=("kaiser", 9))[: len(fine)], fine)[1]
    decays = np.column_stack([signal.lsim(system, 0 * fine, fine, start)[1][::FINE] for start in np.eye(2)])
    error = motion - forced[::FINE]
    error -= decays @ np.linalg.lstsq(decays, error)[0]
    assert clean.free_run["top"] == pytest.approx(np.sqrt(np.mean(error**2)) / motion.std(), rel=0.02)
    assert f"{clean.free_run['top']:.2g}" in repr(clean)


SD = shaken()[1].std()
ADDED = {
    "offset": (0.3 * SD + 0 * TIMES, 0.3 * SD),
    "drift": (0.02 * SD * (TIMES - TIMES.mean()), 0.02 * SD),
    "tone": (0.1 * SD * np.sin(2 * np.pi * 11.3 * TIMES + 1), 11.3),
}


@pytest.mark.parametrize("kind", ADDED)
def test_what_a_sensor_adds_is_found_at_its_size(kind, clean):
    (force, motion), (added, size) = shaken(), ADDED[kind]
    result = identified(force, motion + added)
    (repair,) = result.repairs
    assert (repair.kind, repair.channel) == (kind, "top")
    assert abs(repair.mean - size) < 4 * repair.sd < 0.1 * size
    assert_right(result)
    assert result.parameters.keys() == clean.parameters.keys()
    assert result.parameters["damping"].sd < 1.2 * clean.parameters["damping"].sd
    assert result.free_run["top"] < 1.05 * clean.free_run["top"]
    assert result.warnings == []


@pytest.mark.parametrize("late", [4, -13, 170])
def test_a_delay_of_any_size_and_sign_is_found(late):
    result = identified(*shaken(late=late))
    (repair,) = result.repairs
    assert repair.kind == "delay"
    assert abs(repair.mean - late * DT / FINE) < 4 * repair.sd < 0.1 * DT
    assert_right(result)


@pytest.fixture(scope="module")
def miswired():
    force, motion = shaken(late=13)
    return identified(force, -1.4 * motion + 0.5 * SD)


def test_several_flaws_at_once(miswired):
    found = {kind: repair.mean for kind, repair in by_kind(miswired).items()}
    assert found == pytest.approx({"sign": -1, "gain": 1.4, "delay": 0.026, "offset": 0.5 * SD}, rel=0.03)
    assert_right(miswired)
    assert miswired.parameters["measurement_noise"].mean == pytest.approx(1.4 * 0.02 * SD, rel=0.1)


def test_a_loaded_result_predicts_what_the_same_sensor_records(miswired, clean, tmp_path):
    miswired.save(tmp_path / "result.npz")
    loaded = sid.load(tmp_path / "result.npz")
    force, motion = shaken(1, late=13)
    recorded = -1.4 * motion + 0.5 * SD
    prediction = loaded.predict(sid.Record(force, recorded, dt=DT), skip=50, model=MODEL)
    sound = clean.predict(sid.Record(*shaken(1), dt=DT), skip=50, draws=0)
    assert prediction.rmse["output 0"] < 1.15 * 1.4 * sound.rmse["output 0"]
    np.testing.assert_array_equal(prediction.measured[:, 0], recorded[50:])
    assert 0.88 < np.mean((prediction.low < prediction.measured) & (prediction.measured < prediction.high)) <= 1


def test_the_repairs_become_the_flaws_of_a_model_that_records_the_same(tmp_path):
    force, motion = shaken(late=13)
    recorded = -motion + sum(added for added, _ in ADDED.values())
    identified(force, recorded).save(tmp_path / "result.npz")
    flawed = sid.load(tmp_path / "result.npz").flawed_model(model=MODEL)
    terms, (tone, hertz) = flawed.parameters(), ADDED["tone"]
    assert (terms["output1.gain"], terms["output1.tone"]) == (-1, pytest.approx(hertz, rel=1e-3))
    simulated = sid.simulate(flawed.replace({"process_noise": 0.0}), sid.Record(force, dt=DT)).outputs[:, 0]
    # It starts from rest, and the record did not.
    assert np.sqrt(np.mean((simulated - recorded)[500:-5] ** 2)) < 0.03 * SD < tone.std() / 2


def test_two_channels_of_one_name_keep_their_own_repairs():
    force, motion = shaken()
    outputs = np.column_stack([motion, -shaken()[1] + 0.02 * SD * np.random.default_rng(1).normal(size=COUNT)])
    record = sid.Record(force, outputs, dt=DT, output_names=["top", "top"])
    result = sid.identify(sid.models.Duffing(1, measures=["displacement"] * 2), record, RANGES)
    assert [(one.kind, one.channel) for one in result.repairs] == [("sign", "top (2)")]
    assert max(result.predict(record, skip=50, draws=0).rmse.values()) < 0.05 * SD


def test_a_gain_that_the_mass_can_explain_is_no_repair():
    force, motion = shaken()
    result = sid.identify(MODEL, sid.Record(force, -2 * motion, dt=DT), RANGES | {"mass": (0.1, 10)})
    assert list(by_kind(result)) == ["sign"]
    assert_right(result, {"mass": 0.5, "stiffness": 200})


def test_repairs_can_be_turned_off():
    force, motion = shaken()
    result = identified(force, motion + 0.5 * SD, repairs=False)
    assert result.repairs == []
    assert result.free_run["top"] > 0.4


def test_spikes_and_clipped_samples_count_as_missing(clean):
    force, motion = shaken()
    spoilt, hit = np.minimum(motion, 1.7 * SD), np.flatnonzero(np.abs(motion) < SD)[50::80]
    spoilt[hit] -= 1.5 * SD
    result = identified(force, spoilt)
    assert {kind: one.mean for kind, one in by_kind(result).items()} == {
        "clipping": np.sum(motion > 1.7 * SD),
        "spikes": len(hit),
    }
    assert_right(result)
    assert result.parameters["damping"].sd < 1.3 * clean.parameters["damping"].sd


def test_coloured_noise_is_found_with_its_correlation_time():
    force, motion = shaken()
    noise = signal.lfilter([np.sqrt(1 - 0.93**2)], [1, -0.93], np.random.default_rng(5).normal(size=COUNT))
    result = identified(force, motion + 0.1 * SD * noise)
    (repair,) = result.repairs
    assert repair.kind == "coloured_noise"
    assert abs(repair.mean - 0.1 * SD) < 3.5 * repair.sd
    assert repair.details["correlation_time"] == pytest.approx(-DT / np.log(0.93), rel=0.5)
    assert_right(result)


def test_each_record_has_its_own_offset():
    (force, motion), other = shaken(), sid.Record(*shaken(1), dt=DT)
    result = sid.identify(MODEL, [other, sid.Record(force, motion + SD, dt=DT)], RANGES)
    (repair,) = result.repairs
    assert (repair.kind, repair.details, repair.mean) == ("offset", {"record": 1}, pytest.approx(SD, rel=0.02))
    assert_right(result)


@pytest.fixture(scope="module")
def rough():
    """The structure has a second mode, which the model lacks."""
    return identified(*shaken(second_mode=0.8))


def test_a_wrong_model_gets_the_free_run_fit_and_is_told_where_it_fails(rough):
    likely = identified(*shaken(second_mode=0.8), fit="likelihood")
    assert is_free_run_fit(rough) and not is_free_run_fit(likely)
    assert rough.repairs == []
    assert_right(rough)
    assert rough.parameters["damping"].mean == pytest.approx(TRUTH["damping"], rel=0.1)
    assert rough.free_run["top"] < 0.8 * likely.free_run["top"]
    assert any("disagree" in step and f"{likely.free_run['top']:.2g}" in step for step in rough.steps)
    (warning,) = rough.warnings
    low, high = misfit.band(rough.fit.measured[:, 0] - rough.fit.simulated[:, 0], DT)
    assert 5 < low < np.sqrt(1500) / (2 * np.pi) < high < 7
    assert f"{low:.2g}" in warning and f"{high:.2g}" in warning


def test_the_seed_does_not_change_the_answer(rough):
    other = identified(*shaken(second_mode=0.8), key=jax.random.key(3))
    assert other.point_estimate["damping"] == pytest.approx(rough.point_estimate["damping"], rel=2e-3)


def test_a_free_run_fit_has_the_likelihood_s_evidence_and_loses_to_the_right_model(rough):
    record = sid.Record(*shaken(second_mode=0.8), dt=DT, output_names="top")
    likely = sid.identify(MODEL, record, RANGES, fit="likelihood")
    assert rough.evidence.log == pytest.approx(likely.evidence.log, abs=0.5)
    both = sid.models.ContinuousLinear(
        state_matrix=linalg.block_diag([[0, 1], [-400, -1.2]], [[0, 1], [-1500, -3]]),
        input_matrix=[[0], [1], [0], [1]],
        output_matrix=[[1, 0, 0.8, 0]],
    )
    right = sid.identify(both, record, {"state_matrix[1, 0]": (-4000, -40), "state_matrix[1, 1]": (-20, -0.05)})
    assert sid.compare({"one mode": rough, "two modes": right}).probabilities["two modes"] > 0.999


def test_the_report_of_a_free_run_fit_shows_no_predictions_of_a_filter(rough, clean, tmp_path):
    def pictures(name, result):
        result.save(tmp_path / f"{name}.npz")
        sid.load(tmp_path / f"{name}.npz").report(tmp_path / f"{name}.html")
        return set(re.findall(r'<img alt="(.*?)"', (tmp_path / f"{name}.html").read_text("utf-8")))

    assert pictures("clean", clean) - pictures("rough", rough) == {"One sample ahead"}


def test_with_white_residuals_the_free_run_fit_has_the_likelihood_s_interval():
    record = shaken(random_force=0)
    free, likely = (identified(*record, fit=fit).parameters["damping"] for fit in ("free_run", "likelihood"))
    assert abs(free.mean - likely.mean) < 0.5 * likely.sd
    assert 0.75 * likely.sd < free.sd < 1.1 * likely.sd


def test_under_large_random_forces_the_likelihood_stays():
    result = identified(*shaken(random_force=6))
    motion, driven = shaken(random_force=6)[1], shaken(random_force=0)[1]
    assert result.free_run["top"] == pytest.approx(np.std(motion - driven) / motion.std(), rel=0.05)
    assert not is_free_run_fit(result)
    assert (result.repairs, result.warnings) == ([], [])
    assert_right(result)


def test_a_mistaken_choice_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'free_run'"):
        identified(*shaken(), fit="freerun")
    with pytest.raises(ValueError, match="repairs must be True or False"):
        identified(*shaken(), repairs="no")
    with pytest.raises(ValueError, match='Only the method "auto"'):
        identified(*shaken(), fit="free_run", method="bank")


@pytest.mark.slow
def test_the_warning_names_the_parameter_to_free():
    case = flawed_case("duffing")
    result = sid.identify(sid.models.Duffing(mass=1), case.record, {"damping": (0.05, 10), "stiffness": (20, 1000)})
    assert any("Make 'cubic' unknown" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("system", ["duffing", "building"])
def test_clean_records_get_no_repairs(system):
    cases = [flawed_case(system, (), seed) for seed in range(20)]
    assert sum(bool(sid.identify(case.model, case.record, case.unknowns).repairs) for case in cases) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("system", ["duffing", "building"])
def test_pairs_of_flaws_leave_the_intervals_honest(system):
    scores = []
    pairs = [("inverted", "early_input"), ("tone", "clipping"), ("late_sensor", "drift"), ("coloured_noise", "spikes")]
    for seed, pair in enumerate(pairs):
        case = flawed_case(system, pair, seed)
        found = sid.identify(case.model, case.record, case.unknowns).parameters
        scores += [(found[name].mean - truth) / found[name].sd for name, truth in case.truth.items()]
    assert np.sqrt(np.mean(np.square(scores))) < 1.5


def test_steps_after_a_long_rest_are_fitted_though_the_likelihoods_own_free_run_diverges():
    """The sensor is inverted and rests off zero, so the likelihood first makes the spring soften without bound."""
    times = 0.002 * np.arange(7000)
    force = 40.0 * ((times > 9.6) & (times < 11.5))
    motion = signal.lsim(([1], [1, 16, 400]), force, times, interp=False)[1]
    sensed = 0.04 - motion + 3e-4 * np.random.default_rng(0).normal(size=len(times))
    ranges = {"stiffness": (80, 2000), "damping": (0.1, 40), "cubic": (-4e3, 1e5)}
    result = sid.identify(MODEL, sid.Record(force, sensed, dt=0.002, hold="zero"), ranges)
    assert {"sign", "offset"} <= by_kind(result).keys()
    assert_right(result, {"stiffness": 400, "damping": 16, "cubic": 0})
    assert result.parameters["stiffness"].sd < 4


@pytest.mark.slow
def test_chaos_keeps_the_likelihood_and_its_sharp_intervals():
    """A free run can follow this record for long, but only by bending the parameters to the random force."""
    case = sid.studies.get("chaotic-duffing").case()
    near = {name: (0.99 * true, 1.01 * true) for name, true in case.truth.items()}
    result = sid.identify(case.model, case.record, case.unknowns)
    plain = sid.identify(case.model, case.record, near, method="bank")
    assert result.repairs == [] and not is_free_run_fit(result)
    assert_right(result, case.truth)
    for name, expected in plain.parameters.items():
        assert result.parameters[name].sd == pytest.approx(expected.sd, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["offset", "late_sensor"])
def test_a_right_nonlinear_model_keeps_the_likelihood_under_a_small_random_force(flaw):
    cases = [flawed_case("duffing", flaw, seed) for seed in range(8)]
    results = [sid.identify(case.model, case.record, case.unknowns) for case in cases]
    assert not any(map(is_free_run_fit, results))
    found = [(result.parameters[name], true) for result in results for name, true in cases[0].truth.items()]
    assert np.sqrt(np.mean([((one.mean - true) / one.sd) ** 2 for one, true in found])) < 1.5


@pytest.mark.slow
def test_a_beam_with_a_slack_cable_needs_no_start_and_no_noise_level():
    """A fit of the start can cross the kink, and random forces can spoil a third of the free run."""
    study, scores = told_only_ranges(sid.studies.get("beam-with-cable")), []
    for seed in range(8):
        result = study.solve(case := study.case(seed), seed)
        found = result.parameters["cable.stiffness"]
        scores.append((found.mean - case.truth["cable.stiffness"]) / found.sd)
        assert not is_free_run_fit(result)
        assert found.mean == pytest.approx(case.truth["cable.stiffness"], rel=0.02)
        assert result.parameters["process_noise"].mean == pytest.approx(0.01, rel=0.1)
    assert np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.slow
def test_a_free_run_that_fits_bursts_away_does_not_overrule_sound_innovations():
    """Strongly driven, so that a small random force grows into large errors of the free run."""
    study = dataclasses.replace(varied(SYSTEMS["duffing"], 708995619), flaws=("tone",))
    result = study.solve(case := study.case(708995619), 708995619)
    assert not is_free_run_fit(result)
    assert_right(result, case.truth)

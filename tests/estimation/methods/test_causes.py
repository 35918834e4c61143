"""Records that SciPy made, each with a cause of misfit that is no flaw of a sensor. `auto` has to name the cause."""

import json
import re

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, signal

import jaxsysid as sid
from jaxsysid.estimation.results.result import is_free_run_fit
from jaxsysid.models import sensors
from jaxsysid.reports.kinds import presented

DT, COUNT = 0.01, 1200
TIMES = DT * np.arange(COUNT)
TRUTH = {"stiffness": 400.0, "damping": 1.5}
RANGES = {"stiffness": (100, 1500), "damping": (0.05, 20)}
LINEAR = sid.models.Duffing(1.0)


def multisine(seed):
    rates, phases = np.random.default_rng(seed).uniform([[3], [0]], [[45], [7]], (2, 40))
    return lambda t: np.sin(np.multiply.outer(t, rates) + phases).sum(axis=-1) / 4


def moved(force, law=lambda x, v: 0, start=(0, 0)):
    def rate(t, state):
        return state[1], force(t) - 400 * state[0] - 1.5 * state[1] - law(*state)

    return integrate.solve_ivp(rate, (0, TIMES[-1]), start, t_eval=TIMES, rtol=1e-7, atol=1e-10).y


def noisy(values, share=0.02, seed=0):
    return values + share * np.std(values, axis=0) * np.random.default_rng(seed).normal(size=np.shape(values))


def assert_right(result, truth=TRUTH):
    for name, value in truth.items():
        assert abs(result.parameters[name].mean - value) < 3.5 * result.parameters[name].sd


@pytest.mark.parametrize(
    ("law", "said"),
    [
        (lambda x, v: 0.08 * np.tanh(v / 0.003), "dry friction"),
        (lambda x, v: 4 * v * abs(v), "quadratic drag"),
        (lambda x, v: 3000 * x**2, "Make 'quadratic' unknown"),
        (lambda x, v: 500 * x**2, "Make 'quadratic' unknown"),
        (lambda x, v: 3e5 * x**3, "Make 'cubic' unknown"),
        (lambda x, v: 200 * min(x + 0.007, 0), "a gap that closes"),
    ],
)
def test_a_law_that_the_model_lacks_is_named_and_no_flaw_is_invented(law, said):
    force = multisine(1)
    result = sid.identify(LINEAR, sid.Record(force(TIMES), noisy(moved(force, law)[0]), dt=DT), RANGES)
    (warning,) = result.warnings
    assert "The model lacks something" in warning and said in warning
    assert result.repairs == []


def test_a_quadratic_spring_is_not_taken_for_two_offsets():
    force = multisine(2)
    record = sid.Record(force(TIMES), noisy(moved(force, lambda x, v: 6e3 * x**2 + 5e5 * x**3)[0]), dt=DT)
    result = sid.identify(LINEAR, record, RANGES | {"cubic": (0, 5e6)})
    assert result.repairs == [] and "Make 'quadratic' unknown" in result.warnings[-1]


def test_a_law_is_placed_on_its_link():
    seen = [sensors.Acceleration(f"mass{at}") for at in (1, 3)]
    joint = {"joint": sid.models.elements.PolynomialSpring("mass1", "mass2", cubic=1e6)}
    true, skeleton = (sid.models.chain([1, 1, 1], 900, 2, seen, elements=one, forces="mass3") for one in (joint, {}))
    record = sid.simulate(true, sid.Record(multisine(3)(TIMES), dt=DT)).record
    ranges = {"link*.stiffness": (300, 3000), "link*.damping": (0.2, 20)}
    result = sid.identify(skeleton, record.with_outputs(noisy(np.asarray(record.outputs))), ranges)
    assert result.repairs == [] and "a cubic spring at link2" in result.warnings[-1]


def test_a_gain_that_could_be_a_wrong_mass_says_so():
    force = multisine(4)
    record = sid.Record(force(TIMES), noisy(moved(force)[0]), dt=DT)
    result = sid.identify(sid.models.Duffing(2.0), record, RANGES)
    assert [(one.kind, round(one.mean, 1)) for one in result.repairs] == [("gain", 2.0)]
    (warning,) = result.warnings
    assert "'mass'" in warning and "'stiffness'" in warning
    assert any(re.search(r"repairs moved .*damping from", step) for step in result.steps)


def test_a_ring_down_that_softens_has_no_tone_on_its_own_resonance():
    motion = moved(lambda t: 0, lambda x, v: -1.42 * v - 4 * x * abs(x), (1, 0))[1]
    result = sid.identify(
        sid.models.Duffing(1.0, measures="velocity"), sid.Record(outputs=noisy(motion, 0.01), dt=DT), RANGES
    )
    assert result.repairs == [] and "lacks something" in result.warnings[-1]
    assert result.parameters["damping"].mean == pytest.approx(0.08, rel=0.1)


@pytest.mark.parametrize("quantity", ["displacement", "velocity"])
def test_a_record_that_opens_held_is_told_which_rows_to_use(quantity):
    model, row = sid.models.Duffing(1.0, measures=quantity), int(quantity == "velocity")
    motion = np.pad(moved(lambda t: 0, start=(0.01, 0))[row], (150, 0), mode="edge")
    record = sid.Record(outputs=noisy(motion, 0.01), dt=DT)
    first = int(re.search(r"record\[(\d+):\]", sid.identify(model, record, RANGES).warnings[-1])[1])
    assert 150 <= first < 156
    assert_right(result := sid.identify(model, record[first:], RANGES))
    assert result.warnings == []


def test_a_dead_sensor_is_named_and_gets_no_gain():
    force = multisine(5)
    outputs = noisy(moved(force).T)
    outputs[:, 0] = np.random.default_rng(1).permutation(outputs[:, 0])
    record = sid.Record(force(TIMES), outputs, dt=DT, output_names=["probe", "laser"])
    result = sid.identify(sid.models.Duffing(1.0, measures=["displacement", "velocity"]), record, RANGES)
    assert result.repairs == [] and [one.split()[0] for one in result.warnings if "dead" in one] == ["probe"]
    assert_right(result)


def test_rounding_with_no_dither_is_named_and_is_no_tone():
    motion = moved(lambda t: np.sin(np.pi * t))[0]
    step = np.ptp(motion) / 50
    result = sid.identify(LINEAR, sid.Record(np.sin(np.pi * TIMES), step * np.round(motion / step), dt=DT), RANGES)
    assert result.repairs == [] and f"rounding, to steps of {step:.2g}" in result.warnings[-1]


@pytest.mark.parametrize("cubic", [0.0, 3e5])
def test_a_record_with_no_noise_gets_the_truth_and_no_alarm(cubic):
    record = sid.simulate(
        sid.models.Duffing(1.0, 1.5, 400.0, cubic=cubic), sid.Record(multisine(6)(TIMES), dt=DT)
    ).record
    result = sid.identify(sid.models.Duffing(1.0, cubic=cubic), record, RANGES)
    assert {name: result.parameters[name].mean for name in TRUTH} == pytest.approx(TRUTH, rel=1e-3)
    assert result.repairs == [] and not any(re.search("diverge|lacks", one) for one in result.warnings)


@pytest.mark.parametrize("count", [4, 9, 19])
def test_a_very_short_record_gets_an_answer(count):
    force = multisine(7)
    result = sid.identify(
        LINEAR, sid.Record(force(TIMES), noisy(moved(force)[0], 0.002), dt=DT)[300 : 300 + count], RANGES
    )
    assert result.repairs == []
    assert_right(result)


def controlled(stiffness, gains, *, disturbance, sign=1):
    """A controller reads the sensor, and holds its force over each sample."""
    rng, step = np.random.default_rng(8), linalg.expm(DT / 10 * np.array([[0, 1, 0], [-stiffness, -1.5, 1], [0, 0, 0]]))
    state, forces, readings = np.zeros(2), [], [0.0]
    for wanted in rng.normal(size=COUNT):
        readings.append(state[0] + 1e-5 * rng.normal())
        forces.append(wanted - gains[0] * readings[-1] - gains[1] * (readings[-1] - readings[-2]) / DT)
        for kick in disturbance * np.sqrt(10) * rng.normal(size=10):
            state = step[:2] @ [*state, forces[-1] + kick]
    return sid.Record(forces, sign * np.array(readings[1:]), dt=DT, hold="zero", output_names="gap")


@pytest.mark.parametrize("sign", [1, -1])
def test_feedback_is_not_taken_for_a_delay(sign):
    result = sid.identify(LINEAR, controlled(400, (200, 5), disturbance=1.0, sign=sign), RANGES)
    assert [one.kind for one in result.repairs] == ([] if sign > 0 else ["sign"]) and not is_free_run_fit(result)
    assert any("closed loop" in step for step in result.steps)
    assert result.forecast.errors["gap"] < result.free_run["gap"]
    assert_right(result)


def test_a_sensor_that_is_early_is_not_taken_for_feedback():
    force = np.random.default_rng(9).normal(size=COUNT + 4)
    motion = signal.lsim(([1], [1, 1.5, 400]), force, DT * np.arange(COUNT + 4))[1]
    result = sid.identify(LINEAR, sid.Record(force[:-4], noisy(motion[4:]), dt=DT, hold="linear"), RANGES)
    assert [(one.kind, round(one.mean / DT)) for one in result.repairs] == [("delay", -4)] and not result.forecast
    assert_right(result)


def test_an_unstable_plant_is_judged_and_drawn_by_a_forecast(tmp_path):
    record = controlled(-400, (900, 30), disturbance=0.0)
    result = sid.identify(LINEAR, record, RANGES | {"stiffness": (-1500, -100)})
    assert_right(result, TRUTH | {"stiffness": -400})
    assert result.warnings == [] and not result.free_run["gap"] < 1e6
    forecast, pole = result.forecast, np.roots([1, 1.5, -400]).max()
    assert forecast.horizon == pytest.approx(np.log(10) / pole, abs=DT)
    error = np.std(forecast.simulated - record.outputs) / np.std(record.outputs)
    assert forecast.errors["gap"] == pytest.approx(error, rel=0.02) and error < 0.1
    assert json.loads(json.dumps(presented(result).json()))["forecast"]["horizon"] == forecast.horizon
    result.save(tmp_path / "result.npz")
    sid.load(tmp_path / "result.npz").report(tmp_path / "report.html")
    assert f"Yes: the forecast over {forecast.horizon:.2g} s explains" in (tmp_path / "report.html").read_text("utf-8")
    assert "Free run" not in repr(result)


@pytest.fixture(scope="module")
def laser():
    """It sees the base move too. The base's accelerometer wanders."""
    base = multisine(10)
    velocity = (
        moved(lambda t: -base(t))[1]
        + integrate.cumulative_simpson(base(np.arange(0, 12, DT / 4)), dx=DT / 4, initial=0)[::4]
    )
    wander = 0.1 * np.sin(0.7 * TIMES) + 0.05 * np.sin(1.9 * TIMES + 1)
    model = sid.models.shear_building([1.0], 1.0, 1.0, [sensors.Velocity("floor1", total=True)])
    records = [sid.Record(base(TIMES) + added, noisy(velocity + 0.3), dt=DT) for added in (0, wander)]
    return model, records, {f"storey1.{name}": span for name, span in RANGES.items()}


STOREY = {f"storey1.{name}": value for name, value in TRUTH.items()}


def test_a_laser_needs_only_the_bases_acceleration(laser):
    model, (record, _), ranges = laser
    result = sid.identify(model, record, ranges)
    assert_right(result, STOREY)
    assert (result.repairs, result.warnings) == ([], []) and result.free_run["output 0"] < 0.025


@pytest.mark.parametrize(("band", "has_gaps"), [((0.8, 50), False), ((0.8, 50), True), (None, False)])
def test_a_band_leaves_out_a_drift_and_is_found_if_none_is_given(laser, band, has_gaps):
    model, (_, record), ranges = laser
    result = sid.identify(model, record.with_missing((np.arange(COUNT) % 97 < 2) & has_gaps), ranges, band=band)
    assert_right(result, STOREY)
    assert result.parameters["storey1.damping"].sd < 0.02 and result.free_run["output 0"] < 0.03
    assert result.repairs == []
    assert ["as with band=(0.8, 50)" in one for one in result.warnings] == ([] if band else [True])


def test_a_band_leaves_the_model_its_whole_input():
    """A slow force outside the band holds the spring where it is stiffer."""
    fast = multisine(11)

    def force(t):
        return fast(t) + 6 * np.sin(0.8 * t)

    motion = noisy(moved(force, lambda x, v: 3e5 * x**3)[0], 0.01) + 0.01 * np.sin(1.3 * TIMES)
    result = sid.identify(LINEAR, sid.Record(force(TIMES), motion, dt=DT), RANGES | {"cubic": (0, 3e6)}, band=(1, 20))
    assert_right(result, TRUTH | {"cubic": 3e5})
    assert result.parameters["cubic"].sd < 6e3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (5, 2)}, "the lower first"),
        ({"band": 5}, "two frequencies"),
        ({"band": (-1, 2)}, "from zero up"),
        ({"band": ("1", "2")}, "two frequencies"),
        ({"band": (np.nan, 2)}, "two frequencies"),
        ({"band": (60, 90)}, "go up to 50 Hz"),
        ({"band": (1, 9), "fit": "likelihood"}, "does not go with"),
        ({"band": (1, 9), "method": "bank"}, 'Only the method "auto" has a band'),
        ({"band": (1, 9), "filter": "bootstrap"}, "a band is least squares"),
    ],
)
def test_a_band_that_cannot_be_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sid.identify(LINEAR, sid.Record(np.sin(TIMES), np.cos(TIMES), dt=DT), RANGES, **options)


def test_a_noise_level_passes_the_ceiling_that_was_chosen_for_it(monkeypatch):
    monkeypatch.setattr("jaxsysid.estimation.problem.scales.largest_process_noise", lambda *_: 1e-3)
    true = sid.models.Duffing(1.0, 1.5, 400.0, process_noise=0.2, measurement_noise=1e-4)
    record = sid.simulate(true, sid.Record(multisine(12)(TIMES), dt=DT), key=jax.random.key(0)).record
    assert_right(sid.identify(LINEAR, record, RANGES), TRUTH | {"process_noise": 0.2})

import jax
import numpy as np
import pytest

import jaxsysid as sid
from tests.support import KEY, approx, duffing, duffing_record

EXTENDED = sid.filters.extended(scheme=sid.schemes.RungeKutta(1))
KNOWN = {"process_noise": 0.05, "measurement_noise": 0.01, "initial_state": [0.0, 0.0]}
LINEAR = {"stiffness": (50, 2000), "damping": (0.2, 5)}
CUBIC = LINEAR | {"cubic": (0, 1e6)}


def fitted(cubic, unknowns):
    record = duffing_record(1000, duffing(cubic=cubic, **KNOWN))
    return sid.identify(duffing(cubic=0.0, **KNOWN), record, unknowns, filter=EXTENDED)


@pytest.fixture(scope="module")
def result():
    return fitted(3.45e5, CUBIC)


@pytest.mark.slow
def test_compare_prefers_the_cubic_model_on_duffing_data_and_the_linear_one_on_linear_data(result):
    on_duffing = sid.compare({"linear": fitted(3.45e5, LINEAR), "cubic": result})
    on_linear = sid.compare({"cubic": fitted(0.0, CUBIC), "linear": (linear := fitted(0.0, LINEAR))})
    assert (on_duffing.best, on_linear.best) == ("cubic", "linear")
    assert min(on_duffing.probabilities["cubic"], on_linear.probabilities["linear"]) > 0.99
    assert str(on_linear).splitlines()[1].startswith("linear")
    with pytest.raises(ValueError, match="different outputs"):
        sid.compare({"a": linear, "b": result})


@pytest.mark.slow
def test_without_a_force_the_scale_is_unknown_but_frequency_and_damping_are_not():
    true = sid.models.Duffing(2.0, 1.0, 300.0, process_noise=0.8, measurement_noise=2e-3)
    record = sid.simulate(true, sid.Record(np.zeros(4500), dt=1 / 32), key=KEY).record[500:]
    ranges = {"mass": (0.5, 10), "damping": (0.1, 10), "stiffness": (50, 2000)}
    found = sid.identify(sid.models.Duffing(1.0), record, ranges)
    assert "cannot separate mass from damping, stiffness and process_noise" in found.warnings[0]
    frequency, ratio = found.derived["mode1.frequency"], found.derived["mode1.damping_ratio"]
    assert abs(frequency.mean - 150**0.5 / (2 * np.pi)) < 3 * frequency.sd < 0.03
    assert abs(ratio.mean - 1 / (2 * 600**0.5)) < 3 * ratio.sd < 0.015
    own = found.derive(lambda model: {"hertz": np.sqrt(model.stiffness / model.mass) / (2 * np.pi)})["hertz"]
    assert [own.mean, own.low, own.high] == approx([frequency.mean, frequency.low, frequency.high], rel=1e-9)


@pytest.mark.slow
def test_prediction_bands_hold_new_measurements_and_skipped_samples_set_the_state(result, tmp_path):
    drive = sid.Record(3 * np.sin(17 * np.arange(3300) / 128), dt=1 / 128)
    later = sid.simulate(duffing(**KNOWN), drive, key=jax.random.key(7)).record[300:]
    predicted = result.predict(later, skip=40)
    assert np.mean((predicted.low < predicted.measured) & (predicted.measured < predicted.high)) == approx(
        0.95, abs=0.04
    )
    cold = result.predict(later[:200], draws=0).rmse["output 0"]
    assert result.predict(later[:200], skip=40, draws=0).rmse["output 0"] < 0.5 * cold
    blinded = later.with_outputs(np.where(np.arange(3000)[:, None] < 40, later.outputs, 0))
    result.save(tmp_path / "result.npz")
    loaded = sid.load(tmp_path / "result.npz")
    assert (loaded.derived, loaded.evidence, loaded.steps) == (result.derived, result.evidence, result.steps)
    again = loaded.predict(blinded, skip=40, draws=0, model=duffing(cubic=0.0, **KNOWN))
    np.testing.assert_array_equal(again.simulated, predicted.simulated)
    assert len(predicted.plot().axes) == 2
    with pytest.raises(ValueError, match="holds no model"):
        loaded.predict(later)
    with pytest.raises(ValueError, match="leaves none"):
        result.predict(later, skip=3000)


@pytest.mark.parametrize("method", ["auto", sid.estimation.Gradient(starts=2)], ids=["auto", "gradient"])
@pytest.mark.slow
def test_records_with_their_own_unknown_starts_share_the_parameters(method):
    def decay(start, seed):
        model = duffing(cubic=0.0, process_noise=0.01, initial_state=start)
        return sid.simulate(model, sid.Record(np.zeros(150), dt=1 / 128), key=jax.random.key(seed)).record

    records, ranges = [decay([0.01, 0.1], 0), decay([-0.02, 0.0], 1)], {"stiffness": (100, 250)}
    found = sid.identify(duffing(cubic=0.0, process_noise=0.01), records, ranges, filter=EXTENDED, method=method)
    vague, grid = duffing(cubic=0.0, process_noise=0.01, initial_sd=[1.0, 10.0]), np.linspace(145, 170, 200)
    weights = np.prod([sid.run_bank(EXTENDED, vague, {"stiffness": grid}, one).weights for one in records], axis=0)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert [found.parameters["stiffness"].mean, found.parameters["stiffness"].sd] == approx([mean, sd], abs=0.15 * sd)

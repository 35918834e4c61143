import jax
import numpy as np
import pytest
import scipy.special

import jaxsysid as sid
from tests.support import KEY, approx, duffing, duffing_record, linear_model, linear_record, textbook_kalman

AT_REST = {"initial_state": [0.0, 0.0]}
EXTENDED = sid.filters.extended(scheme=sid.schemes.RungeKutta(1))


@pytest.fixture(scope="module")
def record():
    return duffing_record(1000)


@pytest.mark.parametrize(
    ("method", "filter"),
    [("bank", "kalman"), ("auto", "kalman"), ("auto", sid.filters.optimal(500, scheme=sid.schemes.Exact()))],
    ids=["bank", "auto", "particles"],
)
def test_posterior_matches_quadrature_under_a_prior_that_is_uniform_in_the_value(method, filter):
    model = linear_model()
    record = linear_record(model)
    levels = np.linspace(0.05, 4, 100)
    exact = [textbook_kalman(model.replace({"process_noise[1,0]": level}), record).log_likelihood for level in levels]
    weights = scipy.special.softmax(exact)
    mean = weights @ levels
    sd = np.sqrt(weights @ (levels - mean) ** 2)
    found = sid.identify(model, record, {"process_noise[1,0]": (0.05, 4)}, filter=filter, method=method).parameters[
        "process_noise[1,0]"
    ]
    expected = [mean, sd, *np.interp([0.025, 0.975], np.cumsum(weights) - weights / 2, levels)]
    np.testing.assert_allclose(
        [found.mean, found.sd, found.low, found.high], expected, atol=(0.05 if method == "bank" else 0.25) * sd
    )


@pytest.mark.slow
def test_a_wrong_range_is_flagged_and_extended_on_request(record):
    ranges = {"cubic": (1.25e5, 2.75e5)}
    flagged = sid.identify(duffing(**AT_REST), record, ranges, filter=EXTENDED)
    assert any("cubic is on the upper edge" in warning for warning in flagged.warnings)
    mended = sid.identify(duffing(**AT_REST), record, ranges, filter=EXTENDED, method=sid.estimation.Bank(extend=True))
    right = sid.identify(duffing(**AT_REST), record, {"cubic": (2e5, 5e5)}, filter=EXTENDED)
    assert right.warnings == []
    assert [warning[:28] for warning in mended.warnings] == ["The range of cubic was wrong"]
    assert mended.parameters["cubic"].mean == approx(right.parameters["cubic"].mean, rel=1e-3)


def test_a_wrong_model_a_wrong_noise_level_and_too_few_rounds_are_flagged(record):
    def warnings(method="bank", **changes):
        model = duffing(**AT_REST, **changes)
        return " ".join(sid.identify(model, record, {"cubic": (1e5, 1e6)}, filter=EXTENDED, method=method).warnings)

    assert "not white" in warnings(damping=8.0, process_noise=0.1)
    assert "times the size that the noise levels predict" in warnings(process_noise=5.0, measurement_noise=0.28)
    assert "did not converge" in warnings(sid.estimation.Bank(rounds=1), measurement_noise=0.002, process_noise=0.01)


def test_the_models_own_value_of_an_unknown_is_not_used_and_precision_is_restored(record):
    with jax.enable_x64(False):
        results = [
            sid.identify(duffing(cubic=c, **AT_REST), record, {"cubic": (2e5, 5e5)}, filter=EXTENDED)
            for c in (0.0, 9e9)
        ]
        assert not jax.config.jax_enable_x64
    assert results[0].parameters == results[1].parameters
    assert results[0].provenance["precision"] == "float64"
    assert results[0].model.cubic == results[0].parameters["cubic"].mean


@pytest.mark.slow
def test_unknown_noise_levels_and_a_start_far_from_rest():
    truth = {"stiffness": 158.0, "cubic": 3.45e5, "process_noise": 0.05, "measurement_noise": 0.003}
    record = duffing_record(1500, duffing(**truth))[500:]
    model = duffing(process_noise=None, measurement_noise=None)
    result = sid.identify(model, record, {"stiffness": (50, 400), "cubic": (1e5, 1e6)}, key=KEY)
    assert result.warnings == []
    for name, value in truth.items():
        assert abs(result.parameters[name].mean - value) < 3.5 * result.parameters[name].sd < 0.3 * value


@pytest.mark.slow
def test_an_uncertain_start_gives_the_posterior_of_a_vague_prior():
    """In a free decay the start and the stiffness are correlated, so a wrong treatment shows in the width."""
    arguments = {"cubic": 0.0, "process_noise": 0.01}
    record = sid.simulate(
        duffing(**arguments, initial_state=[0.01, 0.1]), sid.Record(np.zeros(150), dt=1 / 128), key=KEY
    ).record
    ours, vague = (
        sid.identify(duffing(**arguments, **start), record, {"stiffness": (100, 250)}, filter="kalman").parameters[
            "stiffness"
        ]
        for start in ({}, {"initial_sd": [1.0, 10.0]})
    )
    assert ours.mean == approx(vague.mean, abs=0.15 * vague.sd)
    assert ours.sd == approx(vague.sd, rel=0.05)


@pytest.mark.slow
def test_parameters_that_the_data_cannot_separate_are_named():
    model = duffing(
        cubic=0.0,
        measures="displacement",
        process_noise=0.0,
        measurement_noise=1e-4,
        initial_state=[0.01, 0.0],
        damping=0.0,
    )
    record = sid.simulate(model, sid.Record(np.zeros(100), dt=1 / 128), key=KEY).record
    result = sid.identify(model, record, {"mass": (0.5, 2), "stiffness": (100, 250)}, filter=EXTENDED)
    assert any("separate mass from stiffness" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("unknowns", "options", "message"),
    [
        ({"stifness": (1, 2)}, {}, "Did you mean 'stiffness'"),
        ({"cubic": (2, 2)}, {}, "range of cubic is empty"),
        ({"cubic": (0, np.inf)}, {}, "must be finite"),
        ({"cubic": 3}, {}, "two numbers"),
        ({}, {}, "at least one unknown"),
        ({"mass": (-1, 1)}, {}, "range of mass, -1 to 1, is not allowed: mass must be positive"),
        ({"initial_state": (0, 1)}, {}, r"as in initial_state\[0\]"),
        ({"cubic": (1, 2)}, {"filter": "extnded"}, "Did you mean 'extended'"),
        ({"cubic": (1, 2)}, {"method": "magic"}, "Unknown method"),
        ({"cubic": (1, 2)}, {"filter": "kalman"}, "needs a linear model"),
        ({"cubic": (1, 2)}, {"filter": EXTENDED, "method": sid.estimation.Bank(4)}, "at least 16 candidates"),
        ({"stiffness": (100, 1e7)}, {"filter": EXTENDED}, r"unstable here.*substeps=\d+"),
        ({"cubic": (-2e14, -1e14)}, {"filter": EXTENDED}, "Every filter failed. Filter 0 diverged"),
    ],
)
def test_bad_problems_are_named(record, unknowns, options, message):
    with pytest.raises(ValueError, match=message):
        sid.identify(duffing(**AT_REST), record, unknowns, **options)

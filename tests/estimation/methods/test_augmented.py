import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.estimation import Augmented
from tests.support import approx, duffing, duffing_record

AT_REST = {"initial_state": [0.0, 0.0]}
EXTENDED = sid.filters.extended(scheme=sid.schemes.RungeKutta(1))
RANGES = {"stiffness": (50, 400), "cubic": (1e5, 1e6)}


@pytest.mark.slow
def test_intervals_count_the_data_once_whatever_the_weight():
    """The force offset enters linearly, so its posterior is exactly Gaussian."""
    model = duffing(cubic=0.0, **AT_REST)
    record, offsets = duffing_record(300, model), np.array([-1.0, 0.0, 1.0])
    curve = np.polyfit(
        offsets, sid.run_bank(EXTENDED, model, {"force_offset": offsets}, record, keep=()).log_likelihood, 2
    )
    for weight in (2.0, 100.0):
        result = sid.identify(
            model, record, {"force_offset": (-5, 5)}, filter=EXTENDED, method=Augmented(weight=weight)
        )
        found = result.parameters["force_offset"]
        assert len(result.rounds) > 1
        assert found.sd == approx((-2 * curve[0]) ** -0.5, rel=0.01)
        assert found.mean == approx(-curve[1] / (2 * curve[0]), abs=0.01 * found.sd)
    piled = sid.identify(model, record, {"force_offset": (3, 13)}, filter=EXTENDED, method="augmented")
    assert "force_offset is on the lower edge" in piled.warnings[0]


@pytest.mark.slow
def test_ranges_alone_with_unknown_noise_and_a_start_far_from_rest():
    truth = {"stiffness": 158.0, "cubic": 3.45e5, "process_noise": 0.05, "measurement_noise": 0.003}
    record = duffing_record(1500, duffing(**truth))[500:]
    result = sid.identify(
        duffing(process_noise=None, measurement_noise=None), record, RANGES, method="augmented", filter=EXTENDED
    )
    assert result.warnings == []
    for name, value in truth.items():
        assert abs(result.parameters[name].mean - value) < 3.5 * result.parameters[name].sd < 0.3 * value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, r: sid.identify(m, r, RANGES, method=Augmented(replicates=1), filter="optimal"), "at least 2"),
        (
            lambda m, r: sid.identify(m, r, RANGES, method=Augmented({"mass": sid.models.Walk(1, 1)})),
            "Unknown unknown with a walk 'mass'",
        ),
    ],
)
def test_bad_problems_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(duffing(**AT_REST), duffing_record(50))

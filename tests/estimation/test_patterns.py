import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.estimation.space.patterns import expanded
from jaxsysid.models.sensors import Displacement

SENSORS = [Displacement("floor1"), Displacement("floor2")]
BUILDING = sid.models.shear_building([1, 1], 100.0, sensors=SENSORS, process_noise=0.1)


@pytest.mark.parametrize(
    ("given", "names"),
    [
        ({"storey*.stiffness": 1}, {"storey1.stiffness": 1, "storey2.stiffness": 1}),
        ({"storey2.stiffness": 2, "storey*.stiffness": 1}, {"storey1.stiffness": 1, "storey2.stiffness": 2}),
        ({"*.mass": 1, "floor1.mass": 2}, {"floor1.mass": 2, "floor2.mass": 1}),
        ({"storey1.*": 1, "storey*.damping": 2}, {"storey1.stiffness": 1, "storey1.damping": 2, "storey2.damping": 2}),
        ({"damping_ratio[*]": 1, "damping_ratio[1]": 2}, {"damping_ratio[0]": 1, "damping_ratio[1]": 2}),
        ({"damping*": 1}, {"damping_ratio": 1}),
        ({"measurement_noise[*]": 1}, {"measurement_noise[0]": 1, "measurement_noise[1]": 1}),
        ({"initial_state[*]": 1}, {f"initial_state[{index}]": 1 for index in range(4)}),
    ],
)
def test_the_entry_that_spells_out_most_wins(given, names):
    assert expanded(BUILDING, given) == names


def test_two_equal_patterns_are_refused():
    with pytest.raises(ValueError, match="fit 'floor1.mass' equally well"):
        expanded(BUILDING, {"floor*.mass": 1, "f*oor1.mass": 2})


CALLS = {
    "identify": lambda record, unknowns: sid.identify(BUILDING, record, unknowns),
    "identify_many": lambda record, unknowns: sid.identify_many(BUILDING, [record], unknowns),
    "track": lambda record, unknowns: sid.track(BUILDING, record, unknowns),
}
RECORD = sid.Record(np.ones(9), np.arange(18.0).reshape(9, 2), dt=0.01)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_pattern_that_matches_nothing_is_named(call):
    with pytest.raises(ValueError, match=r"pattern 'story\*.stiffness' matches no parameter.*'storey1.stiffness'"):
        call(RECORD, {"story*.stiffness": (1, 2)})


def test_track_gives_each_match_the_walk():
    """Through sensors that say nothing, each online band is its walk's own."""
    walk = sid.models.Walk(100, 10, 1e-6)
    model = BUILDING.replace({"process_noise": 0.1, "measurement_noise": [1e6, 1e6]})
    track = sid.track(model, RECORD, {"storey*.stiffness": walk}, changes=0)
    assert list(track.bands) == ["storey1.stiffness", "storey2.stiffness"]
    for band in track.online.values():
        assert (band.estimate[-1], band.high[-1] - band.low[-1]) == pytest.approx((100, 2 * 1.96 * 10), rel=1e-3)

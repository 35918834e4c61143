import numpy as np
import pytest
from scipy.signal import lsim

from jaxsysid.jobs.starting.first_guess import oscillator_guess

MASS, STIFFNESS, DT = 0.3, 500.0, 0.002
TIMES = np.arange(10_000) * DT
FORCES = {
    "random": np.convolve(np.random.default_rng(0).normal(size=len(TIMES)), np.hanning(15), "same"),
    "slow steps": 1.0 * (TIMES % 5 > 2.5),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("force", "ratio", "late"),
    [("random", 0.02, 0), ("random", 0.02, 19), ("random", 0.02, 30), ("slow steps", 0.5, 0), ("slow steps", 0.05, 0)],
)
def test_ranges_centre_on_the_truth_whatever_the_sensors_sign_and_lag(force, ratio, late, sign):
    """19 samples are a quarter of a period."""
    motion = lsim(([1], [MASS, 2 * ratio * np.sqrt(MASS * STIFFNESS), STIFFNESS]), FORCES[force], TIMES)[1]
    noise = 0.01 * motion.std() * np.random.default_rng(1).normal(size=len(TIMES))
    ranges = oscillator_guess("duffing", FORCES[force], sign * np.roll(motion, late) + noise, DT, "displacement")
    for name, truth in (("mass", MASS), ("stiffness", STIFFNESS)):
        assert 0.5 < np.sqrt(np.prod(ranges[name])) / truth < 2

"""An instrument that wanders far more slowly than the structure moves. A band leaves that out."""

import numpy as np
from jaxtyping import Float

from jaxsysid.signals.bands import Band, within

# Under this share of the slowest mode's frequency a structure is all but static, and a sensor is at its worst.
_SLOW = 0.25


def band_without_wander(errors: Float[np.ndarray, "samples outputs"], slowest_mode: float, dt: float) -> Band | None:
    """For a free run's errors. Like any flaw, the wander has to be more of them than what it leaves."""
    band = float(f"{_SLOW * slowest_mode:.2g}"), 0.5 / dt
    if not (slowest_mode and np.isfinite(errors).all()):
        return None
    left = within(errors.T, np.ones(len(errors), bool), band, dt)
    return band if np.sum(left**2) < np.sum(errors**2) / 2 else None

"""Warn where the working precision cannot tell one sample's time from the next."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsysid.compiler.tracing import is_traced
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.linearity import uses_time

# Of a step.
_COARSE = 0.1


def check_clock(model: Model, times: Any, steps: Any) -> None:
    """Steps are kept apart from times, so it matters only to a model that reads the time."""
    if is_traced((model, times, steps)):
        return
    precision, latest = jnp.result_type(float), np.abs(np.asarray(times)).max()
    grain, step = float(np.spacing(latest.astype(precision))), float(np.asarray(steps).max())
    if 0 < _COARSE * step < grain and uses_time(model):
        warnings.warn(
            f"The model depends on the time, but at {latest:.6g} s a {precision.name} time is good to {grain:.2g} s "
            f"only, and the step is {step:.3g} s. Count the time from the start, or work in float64.",
            stacklevel=4,
        )

"""The mode shapes of an identified structure, in a form that can be saved without the model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsysid.models.core.base import Model
from jaxsysid.models.structures.structure import Structure
from jaxsysid.numerics.differences import NO_DERIVATIVE

_MOST_MODES = 6


class Shapes(NamedTuple):
    points: tuple[str, ...]
    frequencies: Float[np.ndarray, " modes"]
    shapes: Float[np.ndarray, "points modes"]


def shapes_of(model: Model | None) -> Shapes | None:
    """Of the lowest modes that oscillate. None if there is nothing to draw."""
    system = None if model is None else model._system()
    if not isinstance(system, Structure) or len(system.points) < 2:
        return None
    try:
        found = system.modes()
    except (ValueError, *NO_DERIVATIVE):
        return None
    chosen = np.flatnonzero(found.frequencies > 0)[:_MOST_MODES]
    return Shapes(found.points, found.frequencies[chosen], found.shapes[:, chosen]) if len(chosen) else None

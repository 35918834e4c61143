"""Sensors give a structure's outputs, one each. Motion is relative to the base unless it is `total`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from jaxsysid._messages import unknown_name

__all__ = ["Acceleration", "Combination", "Displacement", "Drift", "Force", "Strain", "Velocity"]


@dataclass(frozen=True)
class Displacement:
    """Of a point. The total adds the base's, from an input or else by integration."""

    at: str
    total: bool = False


@dataclass(frozen=True)
class Velocity:
    """Of a point. The total, which a laser reads, adds the base's, from an input or else by integration."""

    at: str
    total: bool = False


@dataclass(frozen=True)
class Acceleration:
    """Of a point; by default the total, which is what an accelerometer reads. Process noise is not in it."""

    at: str
    total: bool = True


@dataclass(frozen=True)
class Drift:
    """The displacement of the second point less that of the first."""

    first: str
    second: str


@dataclass(frozen=True)
class Force:
    """In the named element, positive in tension."""

    element: str


def _finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; received {value!r:.80}.")
    return float(value)


@dataclass(frozen=True)
class Strain:
    """Of bending, at a point of a `Beam`, positive in tension.

    `distance` is that of the fibre from the neutral axis, in the direction of a positive displacement.
    """

    at: str
    distance: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "distance", _finite("The distance of a Strain sensor", self.distance))


@dataclass(frozen=True)
class Combination:
    """A weighted sum over named points, such as a row of the matrix from displacements to a stress.

    `of` is `"displacement"`, `"velocity"` or `"acceleration"`, each as its own sensor reads it by default.
    """

    weights: Any
    of: str = "displacement"

    def __post_init__(self) -> None:
        if not isinstance(self.of, str) or self.of not in _OF_POINTS:
            raise unknown_name("motion", self.of, _OF_POINTS)
        if not (isinstance(self.weights, Mapping) and self.weights):
            raise ValueError(f'weights must map points to numbers, as in {{"dof0": 1}}; received {self.weights!r:.80}.')
        pairs = tuple((name, _finite(f"The weight of {name}", weight)) for name, weight in self.weights.items())
        # A structure keeps its sensors as static data, which must have a hash.
        object.__setattr__(self, "weights", pairs)

    def _terms(self) -> list[tuple["Sensor", float]]:
        return [(_OF_POINTS[self.of](name), weight) for name, weight in self.weights]


_OF_POINTS = {"displacement": Displacement, "velocity": Velocity, "acceleration": Acceleration}
Sensor = Displacement | Velocity | Acceleration | Drift | Force | Strain | Combination

"""Sensors give a structure's outputs, one each. Motion is relative to the base unless it is `total`."""

from dataclasses import dataclass

__all__ = ["Acceleration", "Displacement", "Drift", "Force", "Velocity"]


@dataclass(frozen=True)
class Displacement:
    """Of a point. The total needs the base's displacement as an input."""

    at: str
    total: bool = False


@dataclass(frozen=True)
class Velocity:
    """Of a point. The total needs the base's velocity as an input."""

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


Sensor = Displacement | Velocity | Acceleration | Drift | Force

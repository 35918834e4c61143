"""The unknown parameters, their ranges, and the unit cube in which searches work."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "points unknowns"]

# Over a range this wide, a likelihood is nearer to Gaussian in the logarithm.
_WIDE_RATIO = 10


class Range(NamedTuple):
    low: float
    high: float
    automatic: bool = False
    """Chosen by the library for a noise level, and uniform in the logarithm."""

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _WIDE_RATIO * self.low

    def value(self, fraction: np.ndarray) -> np.ndarray:
        if self.logarithmic:
            return self.low * (self.high / self.low) ** fraction
        return self.low + (self.high - self.low) * fraction

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Of the prior inside the range, up to a constant."""
        return -np.log(values) if self.automatic else np.zeros_like(values)

    def first_guess(self) -> float:
        """Of a noise level. One that is too high does less harm than one that is too low."""
        return float(self.value(np.array(0.7 if self.automatic else 0.5)))

    def extended(self, upwards: bool) -> "Range":
        """Further on one side, but never across zero, which is usually a physical limit."""
        edge = self.high if upwards else self.low
        further = edge + (self.high - self.low) * (1 if upwards else -1)
        if edge == 0 or (edge > 0) != upwards:
            further = max(further, edge / 4) if edge >= 0 and not upwards else min(further, edge / 4)
        return self._replace(**{"high" if upwards else "low": further})  # pyright: ignore[reportArgumentType]


def checked_ranges(ranges: Mapping[str, Any]) -> dict[str, Range]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError('Name at least one unknown with its range, as in {"stiffness": (50, 400)}.')
    checked = {}
    for name, pair in ranges.items():
        try:
            if isinstance(pair, str) or any(isinstance(end, str | bool) for end in pair):
                raise TypeError
            low, high = map(float, pair)
        except (TypeError, ValueError):
            raise ValueError(f"The range of {name} must be two numbers, low and high; received {pair!r}.") from None
        if not np.isfinite([low, high]).all():
            raise ValueError(f"The range of {name} must be finite; received {low:g} to {high:g}.")
        if low >= high:
            raise ValueError(f"The range of {name} is empty: {low:g} is not below {high:g}.")
        checked[name] = Range(low, high)
    return checked


@dataclasses.dataclass(frozen=True)
class Unknowns:
    ranges: dict[str, Range]

    def __len__(self) -> int:
        return len(self.ranges)

    def values(self, points: Points) -> dict[str, np.ndarray]:
        return {name: span.value(points[:, axis]) for axis, (name, span) in enumerate(self.ranges.items())}

    def centre(self) -> dict[str, np.ndarray]:
        return {name: span.value(np.array(0.5)) for name, span in self.ranges.items()}

    def log_prior(self, points: Points) -> Float[np.ndarray, " points"]:
        """In the cube, up to a constant. A uniform prior stays uniform in the value, whatever the axis."""
        stretched = [span.logarithmic and not span.automatic for span in self.ranges.values()]
        rates = [
            np.log(span.high / span.low) if on else 0 for span, on in zip(self.ranges.values(), stretched, strict=True)
        ]
        return points @ np.array(rates, float)

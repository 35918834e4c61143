"""How a parameter may move once it is a state."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real


@dataclass(frozen=True)
class Walk:
    """A Gaussian start, and a random walk from there.

    Args:
        start, sd: The mean and the standard deviation at the first sample.
        intensity: The walk's standard deviation after one second; after one sample for a discrete-time model.
            Left out, it is zero, and `track` estimates it.
        log: Walk in the logarithm, so that the parameter stays positive. `sd` and `intensity` are then relative.
        half_life: The time in which the intensity halves. By default it is constant.
        adaptive: Raise the intensity while the measurements keep falling on one side of the prediction.
    """

    start: float
    sd: float
    intensity: float | None = None
    _: KW_ONLY
    log: bool = False
    half_life: float = math.inf
    adaptive: bool = False

    def __post_init__(self) -> None:
        numbers = {"start": self.start, "sd": self.sd, "intensity": self.intensity or 0, "half_life": self.half_life}
        for name, value in numbers.items():
            if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
                raise ValueError(f"A walk's {name} must be a number; received {value!r}.")
        if not (0 < self.sd < math.inf and self.half_life > 0 and (self.intensity or 0) >= 0):
            raise ValueError(f"A walk needs sd and half_life above zero, and no negative intensity; received {self}.")
        if self.log and self.start <= 0:
            raise ValueError(f"A walk in the logarithm must start above zero; received {self.start}.")

"""Priors for `identify`. A plain pair `(low, high)` is `Uniform`."""

import math
from dataclasses import dataclass
from numbers import Real

__all__ = ["LogNormal", "LogUniform", "Normal", "Uniform"]

# A bell without stated ends is cut this many standard deviations out.
_REACH = 5


@dataclass(frozen=True)
class Prior:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and (
                isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value)
            ):
                raise ValueError(
                    f"The {name} of a {type(self).__name__} prior must be a finite number; received {value!r}."
                )


@dataclass(frozen=True)
class Uniform(Prior):
    """Every value in the range is as likely as any other."""

    low: float
    high: float


@dataclass(frozen=True)
class LogUniform(Prior):
    """Every decade in the range is as likely as any other."""

    low: float
    high: float


@dataclass(frozen=True)
class Normal(Prior):
    """A Gaussian, cut off at `low` and `high`; by default five standard deviations out."""

    mean: float
    sd: float
    low: float | None = None
    high: float | None = None

    def _ends(self) -> tuple[float, float]:
        return self.mean - _REACH * self.sd, self.mean + _REACH * self.sd


@dataclass(frozen=True)
class LogNormal(Prior):
    """A Gaussian in the natural logarithm, whose standard deviation is `sd`: 0.1 is about 10 %. Cut like `Normal`."""

    median: float
    sd: float
    low: float | None = None
    high: float | None = None

    def _ends(self) -> tuple[float, float]:
        factor = math.exp(min(_REACH * self.sd, 100))
        return self.median / factor, self.median * factor

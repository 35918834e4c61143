"""Numbers with as many digits as their error warrants."""

import math
from collections.abc import Sequence

from jaxsysid.estimation.results.estimate import Estimate

_MOST_DIGITS = 12


def _written(value: float, place: int, power: int) -> str:
    """Rounded to the decimal place `10**place`, and over `10**power`."""
    if not math.isfinite(value):
        return str(value)
    scaled = round(value / 10.0**power, power - place) + 0.0
    return f"{scaled:.{max(power - place, 0)}f}" + f"e{power}" * bool(power and scaled)


def down_to(values: Sequence[float], error: float, digits: int = 2, least: int = -3) -> list[str]:
    """To that digit of the error. They share one exponent, and have none from `10**least` to ten million."""
    size = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    if not (size and 0 < error < math.inf):
        return [f"{value:.6g}" for value in values]
    first = math.floor(math.log10(size))
    place = max(math.floor(math.log10(float(f"{error:.{digits}g}"))) + 1 - digits, first + 1 - _MOST_DIGITS)
    return [_written(value, place, 0 if least <= first < 7 else first) for value in values]


def rounded(estimate: Estimate) -> list[str]:
    """The mean, the sd, the interval and the Monte Carlo error."""
    mean, low, high = down_to((estimate.mean, estimate.low, estimate.high), estimate.sd)
    least = -3 if "e" in mean else -7
    errors = (
        down_to([one], one, digits, least)[0] for one, digits in ((estimate.sd, 2), (estimate.monte_carlo_error, 1))
    )
    return [mean, next(errors), low, high, next(errors)]


def is_fixed(estimate: Estimate) -> bool:
    """Whether no unknown moves it by more than rounding."""
    return estimate.sd <= 1e-10 * abs(estimate.mean)

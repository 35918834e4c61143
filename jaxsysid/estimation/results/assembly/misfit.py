"""Where a model fails, in words: the channel, the band of frequencies and the stretch of time."""

from collections.abc import Mapping

import numpy as np

from jaxsysid.estimation.results.assembly.free_run import FreeRun
from jaxsysid.estimation.results.estimate import Estimate
from jaxsysid.signals.spectra import periodogram

_MOST, _BRIEF = 0.6, 0.3


def _densest(squares: np.ndarray) -> tuple[int, int]:
    """The ends of the shortest stretch that holds most of the sum."""
    total = np.concatenate([[0], np.cumsum(squares)])
    ends = np.searchsorted(total, total + _MOST * total[-1])
    first = int(np.argmin(np.where(ends < len(total), ends - np.arange(len(total)), len(total))))
    return first, min(int(ends[first]), len(squares) - 1)


def band(error: np.ndarray, dt: float) -> tuple[float, float]:
    """The frequencies, in Hz, between which most of it lies."""
    low, high = np.array(_densest(periodogram(error))) / (len(error) * dt)
    return float(low), float(high)


def _between(low: float, high: float) -> str:
    """With as many digits as tell them apart."""
    digits = int(np.clip(2 + np.log10(max(abs(low), abs(high), 1e-300) / max(high - low, 1e-300)), 2, 12))
    return f"between {float(f'{low:.{digits}g}'):.12g} and {float(f'{high:.{digits}g}'):.12g}"


def where(
    run: FreeRun,
    times: np.ndarray,
    dt: float,
    names: tuple[str, ...],
    derived: Mapping[str, Estimate],
    ahead: float = 0,
) -> str:
    """Of the worst channel. `ahead` is the horizon, in seconds, if the run is a forecast."""
    channel = int(np.argmax(run.ratios))
    subject = f"The forecast of {names[channel]} over {ahead:.2g} s" if ahead else f"The free run of {names[channel]}"
    if not np.isfinite(ratio := run.ratios[channel]):
        return f"{subject} diverges"
    error = run.errors[:, channel]
    low, high = band(error, dt)
    places = [f"{_between(low, high)} Hz" if low else f"under {high:.2g} Hz"]
    modes = [
        name.partition(".")[0].removeprefix("mode")
        for name, one in derived.items()
        if name.startswith("mode") and name.endswith(".frequency") and 0.95 * low <= one.mean <= 1.05 * high
    ]
    if len(modes) == 1:
        places[0] += f", around mode {modes[0]}"
    if np.ptp(rows := _densest(error**2)) < _BRIEF * len(error):
        places.append(f"{_between(*times[list(rows)])} s")
    return f"{subject} is off by {ratio:.2g} of its sd, mostly {', and '.join(places)}"

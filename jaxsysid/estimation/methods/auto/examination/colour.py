"""Coloured sensor noise. It needs a state of its own, and so new programs: a cheap test comes first."""

import dataclasses

import numpy as np

from jaxsysid.estimation.methods.auto.examination.soundness import is_driven, predictable
from jaxsysid.estimation.methods.auto.examination.suspects import level
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.problem.flaws import Flaw
from jaxsysid.estimation.problem.scales import level_range
from jaxsysid.estimation.search.fitted import Fitted
from jaxsysid.estimation.space.unknowns import Range, Unknowns
from jaxsysid.models.wrappers.coloured_noise import with_coloured_noise
from jaxsysid.schemes.pairing import paired
from jaxsysid.signals.spectra import periodogram

# A correlation that lasts longer than this share of the record is a drift.
_LONGEST, _PARTS, _STANDS_OUT = 0.05, 6, 3.0
# Sensor noise is as large in one part of a record as in another. A model's error grows with the motion.
_STEADY = 2.5


def level_name(channel: int) -> str:
    return f"output{channel + 1}.coloured_noise"


def time_name(channel: int) -> str:
    return f"output{channel + 1}.correlation_time"


def _first_order(error: np.ndarray) -> tuple[float, float] | None:
    """The sd and the correlation time, in samples, of a free run's error that could be a sensor's."""
    changes = [np.mean(part**2) for part in np.array_split(np.diff(error), _PARTS)]
    variance, first, second, third = (error[lag:] @ error[: len(error) - lag] / len(error) for lag in range(4))
    if max(changes) > _STEADY * min(changes) or not (0.1 * variance < first and 0 < third < first):
        return None
    pole = np.sqrt(third / first)
    # The response to a force is smooth, and its correlation starts flat. That of first-order noise falls at once.
    is_rough = first - second > 0.6 * (second - third)
    return (float(np.sqrt(first / pole)), float(-1 / np.log(pole))) if is_rough else None


def _slow_excess(residuals: np.ndarray) -> np.ndarray:
    """For each channel, by how many sd the lowest frequencies hold more than their share."""
    power = periodogram(residuals)
    counts = np.unique(np.geomspace(min(10, len(power)), max(10, len(power) // 10), 5).astype(int))
    return np.max([(power[:count].mean(axis=0) / power.mean(axis=0) - 1) * np.sqrt(count) for count in counts], axis=0)


def with_colour(fitted: Fitted[Likelihood], errors: np.ndarray) -> Fitted[Likelihood] | None:
    """`errors` are those of a free run, and zero where nothing was measured. None unless it does most of the job."""
    problem, values, ranges, guesses = fitted.scoring.problem, fitted.values, dict(fitted.ranges), {}
    if not fitted.local or problem.model is not problem.model._system():
        return None
    excess, dt = _slow_excess(fitted.local.residuals), float(problem.record.dt)
    for channel in np.flatnonzero(excess > max(_STANDS_OUT, excess.max() / 4)).tolist():
        guesses |= {channel: guess} if (guess := _first_order(errors[errors[:, channel] != 0, channel])) else {}
    if int(excess.argmax()) not in guesses:
        return None
    # Noise owes nothing to the input, so it cannot mend what does.
    if is_driven(fitted.local.residuals, problem.records):
        return None
    for channel, (sd, samples) in guesses.items():
        ranges[level_name(channel)] = level_range(10 * sd)._replace(low=sd / 1000)
        ranges[time_name(channel)] = Range(dt, max(len(problem.record) * _LONGEST, 2) * dt, in_logs=True)
        values |= {level_name(channel): sd, time_name(channel): samples * dt}
        # The noise would stand in for these, so they come with it, and go again if they are not there.
        for flaw in (Flaw(kind, channel, at) for kind in ("offset", "drift") for at in range(len(problem.records))):
            for name, (span, value) in level(flaw, problem.uncut).items():
                ranges[name], values[name] = ranges.get(name, span), values.get(name, value)
    model, scales = paired(with_coloured_noise(problem.model, tuple(guesses)), problem.record)[0], problem.scales
    problem = dataclasses.replace(
        problem, model=model, unknowns=Unknowns(ranges), _scales=lambda: np.pad(scales, (0, len(guesses)))
    )
    found = Fitted.climbed(fitted.scoring.on(problem), values, 0.2, 25)
    is_whiter = found and found.local and predictable(found.local.residuals) < predictable(fitted.local.residuals) / 2
    return found if is_whiter else None

"""Coloured sensor noise. It needs a state of its own, and so new programs: it is proposed only on good grounds."""

import dataclasses

import numpy as np

from jaxsysid.estimation.methods.auto.examination.terms.level import Level, added
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.problem.flaws import Flaw
from jaxsysid.estimation.problem.scales import level_range
from jaxsysid.estimation.search.fitted import Fitted
from jaxsysid.estimation.space.unknowns import Range, Unknowns
from jaxsysid.models.wrappers.coloured_noise import with_coloured_noise
from jaxsysid.schemes.pairing import paired
from jaxsysid.signals.spectra import periodogram

# A correlation that lasts longer than this share of the record is a drift. The search starts at so many samples.
_LONGEST, _FIRST_GUESS = 0.05, 8
# In standard deviations by chance.
_STANDS_OUT = 3.0
# Sensor noise is as large in one of so many parts as in another, within this ratio. A model's error follows the motion.
_PARTS, _STEADY = 6, 2.5


def level_name(channel: int) -> str:
    return f"output{channel + 1}.coloured_noise"


def time_name(channel: int) -> str:
    return f"output{channel + 1}.correlation_time"


def _slow_excess(residuals: np.ndarray) -> np.ndarray:
    """For each channel, by how many sd the lowest frequencies hold more than their share."""
    power = periodogram(residuals) + 1e-300
    counts = np.unique(np.geomspace(min(10, len(power)), max(10, len(power) // 10), 5).astype(int))
    return np.max([(power[:count].mean(axis=0) / power.mean(axis=0) - 1) * np.sqrt(count) for count in counts], axis=0)


def _is_steady(residuals: np.ndarray) -> bool:
    if len(changes := np.diff(residuals[residuals != 0])) < _PARTS:
        return False
    levels = [np.mean(part**2) for part in np.array_split(changes, _PARTS)]
    return max(levels) < _STEADY * min(levels)


def with_colour(fitted: Fitted[Likelihood], residuals: np.ndarray) -> Fitted[Likelihood] | None:
    """On the channels whose innovations are steady, and hold too much that is slow."""
    problem, values, ranges, excess = (
        fitted.scoring.problem,
        fitted.values,
        dict(fitted.ranges),
        _slow_excess(residuals),
    )
    # Whitening spreads one channel's colour over the others.
    channels = [
        at
        for at in np.flatnonzero(excess > max(_STANDS_OUT, excess.max() / 4)).tolist()
        if _is_steady(residuals[:, at])
    ]
    if int(excess.argmax()) not in channels or problem.model is not problem.model._system():
        return None
    sds, dt = np.nanstd(fitted.scoring.residuals_at(fitted.peak.point).innovation, axis=0), float(problem.record.dt)
    for channel in channels:
        longest = max(len(problem.record) * _LONGEST, 2 * _FIRST_GUESS) * dt
        ranges[level_name(channel)] = level_range(20 * sds[channel])._replace(low=sds[channel] / 1000)
        ranges[time_name(channel)] = Range(dt, longest, in_logs=True)
        values |= {level_name(channel): sds[channel], time_name(channel): _FIRST_GUESS * dt}
        # The noise would stand in for these, so they come with it, and go again if they are not there.
        for flaw in (Flaw(kind, channel, at) for kind in Level.kinds for at in range(len(problem.records))):
            for name, (span, value) in added(flaw, problem.uncut).items():
                ranges[name], values[name] = ranges.get(name, span), values.get(name, value)
    model, scales = paired(with_coloured_noise(problem.model, tuple(channels)), problem.record)[0], problem.scales
    problem = dataclasses.replace(
        problem, model=model, unknowns=Unknowns(ranges), _scales=lambda: np.pad(scales, (0, len(channels)))
    )
    return Fitted.climbed(fitted.scoring.on(problem), values, 0.2, 25)

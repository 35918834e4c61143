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

# A correlation that lasts longer than this share of the record is a drift. The search starts at so many samples.
_LONGEST, _FIRST_GUESS = 0.05, 8
# The lengths, in samples, of the running means that would predict such noise.
_MEMORIES = 2, 8, 32
# They predict at least this share of its misfit. The rest is what the filter does to make up for it.
_SLOW_SHARE = 0.25
# Sensor noise is as large in one of so many parts as in another, within this ratio. A model's error follows the motion.
_PARTS, _STEADY = 6, 2.5


def level_name(channel: int) -> str:
    return f"output{channel + 1}.coloured_noise"


def time_name(channel: int) -> str:
    return f"output{channel + 1}.correlation_time"


def _slow_part(residuals: np.ndarray) -> float:
    """The sum of squares that running means of the past predict. The colour of a resonance they do not."""
    weights = np.exp(-np.arange(4 * max(_MEMORIES)) / np.array(_MEMORIES)[:, None])
    means = np.transpose([np.convolve(residuals, np.append(0, one))[: len(residuals)] for one in weights])
    return float(np.sum((means @ np.linalg.lstsq(means, residuals)[0]) ** 2))


def _is_steady(residuals: np.ndarray) -> bool:
    if len(changes := np.diff(residuals[residuals != 0])) < _PARTS:
        return False
    levels = [np.mean(part**2) for part in np.array_split(changes, _PARTS)]
    return bool(max(levels) < _STEADY * min(levels))


def with_colour(fitted: Fitted[Likelihood], residuals: np.ndarray, predictable: float) -> Fitted[Likelihood] | None:
    """On steady channels, if what is slow in them is much of the share of the innovations that can be predicted."""
    problem, values, ranges = fitted.scoring.problem, fitted.values, dict(fitted.ranges)
    parts = np.array([_slow_part(column) if _is_steady(column) else 0 for column in residuals.T])
    # Whitening spreads one channel's colour over the others.
    channels = np.flatnonzero(parts > parts.max() / 4).tolist()
    if parts.sum() < predictable * np.sum(residuals**2) * _SLOW_SHARE or problem.model is not problem.model._system():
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

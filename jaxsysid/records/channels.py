"""What every reader returns: named columns, and whatever the file says about time."""

import re
from dataclasses import dataclass

import numpy as np

from jaxsysid._messages import listing, unknown_name

_TIME_NAMES = {"t", "time", "times", "timestamp", "timedomain", "timevector", "xaxis", "zeit", "seconds"}
_RATE_NAMES = {"fs", "rate", "samplerate", "samplingrate", "samplingfrequency", "timesamplerate"}
_STEP_NAMES = {"dt", "ts", "timestep", "sampletime", "sampleinterval", "samplingtime"}
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "microsecond", "microseconds"), 1e-6),
    "ns": 1e-9,
    "min": 60.0,
}


@dataclass(frozen=True)
class Channel:
    name: str
    unit: str
    values: np.ndarray
    fault: str = ""
    """Why the column cannot be used. It matters only if the column is asked for."""


@dataclass(frozen=True)
class Contents:
    """The columns of a file in its own order, a time column too."""

    channels: list[Channel]
    time: Channel | None = None
    dt: float | None = None

    def find(self, wanted: str | int) -> Channel:
        """A channel by column number or by name. Case and spaces count only if they settle a tie."""
        if isinstance(wanted, int | np.integer) and not isinstance(wanted, bool):
            if not 0 <= wanted < len(self.channels):
                raise ValueError(f"There is no column {wanted}; they run from 0 to {len(self.channels) - 1}.")
            return self.channels[wanted]
        for spell in (str, lambda name: re.sub(r"[\s_]", "", str(name)).casefold()):
            found = [
                channel
                for channel in self.channels
                if spell(wanted) in (spell(channel.name), spell(f"{channel.name} ({channel.unit})"))
            ]
            if len(found) > 1:
                raise ValueError(f"{len(found)} channels are named {wanted!r}; give a column number instead.")
            if found:
                return found[0]
        raise unknown_name("channel", wanted, [channel.name for channel in self.channels])


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def in_seconds(time: Channel) -> np.ndarray:
    if time.unit.casefold() not in _SECONDS:
        raise ValueError(f"The unit {time.unit!r} of {time.name!r} is not s, ms, us, ns or min. Give the rate.")
    return time.values * _SECONDS[time.unit.casefold()]


def time_column(channels: list[Channel]) -> Channel | None:
    """The column that is named like time, with its unit from the name if it is there, as in `time_ms`."""
    found = []
    for channel in channels:
        stem, *suffix = re.split(r"[\s_/]+(?=[^\s_/]+$)", channel.name, maxsplit=1)
        if _plain(channel.name) in _TIME_NAMES:
            found.append(channel)
        elif suffix and _plain(stem) in _TIME_NAMES and suffix[0].casefold() in _SECONDS:
            found.append(Channel(channel.name, suffix[0], channel.values, channel.fault))
    if len(found) > 1:
        fault = f"could be any of {listing(channel.name for channel in found)}"
        return Channel("time", "", found[0].values, fault)
    return found[0] if found else None


def stated_step(scalars: list[Channel]) -> float | None:
    """The sample interval that a lone number named like `fs` or `dt` gives."""
    for scalar in scalars:
        name, value = _plain(scalar.name), float(scalar.values[0])
        if name in _RATE_NAMES and value > 0 and scalar.unit.casefold() in ("", "hz"):
            return 1 / value
        if name in _STEP_NAMES and value > 0:
            return float(in_seconds(scalar)[0])
    return None

"""What the tables of Xsens (Movella) motion loggers leave unsaid.

`SampleTimeFine` is a 32-bit counter of ticks since the logger was switched on. A tick is 1 µs on a DOT, whose
counter so wraps every 72 minutes, and 0.1 ms on the loggers that MT Manager serves.
"""

import dataclasses
import re

import numpy as np

from jaxsysid._notes import Note, Topic
from jaxsysid.records.channels import Channel, Group, time_unit

_WRAP = 2.0**32
# A fall that would be a longer step than this, in ticks, is a restart and no wrap.
_LONGEST_WRAPPED_STEP = 1e7
# A DOT records at up to 120 Hz, or 8333 ticks. For the others that would be about 1 Hz.
_SHORTEST_DOT_STEP = 8000


def understood(group: Group, titles: str) -> Group:
    """The table as it is, unless it is such a logger's. `titles` is the text above its rows."""
    by_name = {_plain(one): one for one in group.channels}
    stamps, counter = by_name.get("sampletimefine"), by_name.get("packetcounter")
    if stamps is None:
        return group
    changed, notes = {one: _with_unit(one) for one in group.channels}, []
    # A time column that someone has added is the one that they mean.
    timed = any(time_unit(one) is not None for one in group.channels)
    if timed or np.isnan(stamps.values).all():
        changed[stamps] = dataclasses.replace(stamps, role="counter")
    else:
        changed[stamps], timed = _clock(stamps, titles, notes), True
    if counter is not None:
        changed[counter] = dataclasses.replace(counter, role="counter")
        skips = np.flatnonzero(np.diff(counter.values) % 2**16 != 1)
        if skips.size and not timed:
            notes.append(
                Note(
                    f"{counter.name} skips before row {skips[0] + 1}, so samples were lost, and times are wrong.",
                    Topic.LOST_SAMPLES,
                )
            )
    rate = re.search(r"update rate\W*([1-9]\d*(?:\.\d+)?) *Hz", titles, re.IGNORECASE)
    # A DOT writes its first row before it has measured anything.
    motions = [one.values[:2] for one in group.channels if re.fullmatch(r"(acc|gyr)[xyz]", _plain(one))]
    blank = sum(values[0] == 0 != values[-1] for values in motions) >= 3 and not any(abs(v[0]) > 0 for v in motions)
    return dataclasses.replace(
        group,
        channels=list(changed.values()),
        dt=group.dt or (1 / float(rate[1]) if rate else None),
        notes=group.notes + notes,
        starts_blank=blank,
    )


def _plain(channel: Channel) -> str:
    return re.sub(r"[\s_]", "", channel.name).casefold()


def _with_unit(channel: Channel) -> Channel:
    is_acceleration = re.fullmatch(r"(free)?acc[xyzenu]", _plain(channel)) and not channel.unit
    return dataclasses.replace(channel, unit="m/s²") if is_acceleration else channel


def _clock(stamps: Channel, titles: str, notes: list[str]) -> Channel:
    steps = np.diff(stamps.values)
    wraps = (steps < 0) & (steps + _WRAP < _LONGEST_WRAPPED_STEP)
    ticks, unit = stamps.values + _WRAP * np.append(0, np.cumsum(wraps)), stamps.unit
    if not unit and re.search(r"DeviceTag|(Xsens|Movella) DOT", titles):
        unit = "us"
    elif not unit and re.search(r"MT Manager|DeviceId|Update Rate", titles):
        unit = "0.1 ms"
    elif not unit:
        rising = steps[steps > 0]
        unit = "us" if not rising.size or np.median(rising) >= _SHORTEST_DOT_STEP else "0.1 ms"
        notes.append(
            Note(
                f"No title names the logger, so by its steps {stamps.name} is taken to count in "
                f"{unit}. If that is wrong, "
                "set the option rate.",
                Topic.STATED_RATE,
            )
        )
    return dataclasses.replace(stamps, unit=unit, values=ticks, role="time")

"""The struct that dSPACE's ControlDesk exports: times in `X.Data`, and a signal with its name in each `Y(i)`."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from jaxsysid.records.channels import Channel, Group, from_array, rises

Arrays = dict[str, np.ndarray]
_DATA = re.compile(r"(?:(.+)\.)?([XYZ])(?:\[(\d+)\])?\.Data")


def captures(arrays: Arrays, texts: Mapping[str, str]) -> tuple[list[Group], Arrays]:
    """One group for each time axis, and the arrays that belong to none. Both are named by their place in the file."""
    structs: dict[str, dict[str, list[str]]] = {}
    for name in arrays:
        if found := _DATA.fullmatch(name):
            structs.setdefault(found[1] or "", {}).setdefault(found[2], []).append(name)
    groups, used = [], set()
    for struct, members in structs.items():
        axes, signals = members.get("X", []), members.get("Y", [])
        # X and Y could as well be two directions of a sensor.
        typed = all(_field(name, "Type") in arrays for name in axes + signals)
        if members.keys() != {"X", "Y"} or not typed or not any(rises(np.ravel(arrays[name])) for name in axes):
            continue
        names = _names(signals, texts)
        for number, axis in enumerate(axes, 1):
            times = np.ravel(arrays[axis])
            # What does not fit its axis stays a plain array, with no time.
            own = [
                name
                for name in signals
                if np.array_equal(np.ravel(arrays.get(_field(name, "XIndex"), 1)), [number])
                and np.squeeze(arrays[name]).shape == times.shape
            ]
            if own and len(times) > 1:
                time = _channel("time", axis, struct, arrays, texts)
                channels = [dataclasses.replace(time, unit=time.unit or "s", role="time")]
                channels += [_channel(names[name], name, struct, arrays, texts) for name in own]
                groups.append(Group(channels, struct))
                used |= {axis, *own}
    rest = {name: array for name, array in arrays.items() if name not in used}
    return sorted(groups, key=len, reverse=True), rest


def _field(data: str, field: str) -> str:
    return data.removesuffix("Data") + field


def _channel(name: str, place: str, struct: str, arrays: Arrays, texts: Mapping[str, str]) -> Channel:
    channel = from_array(name, texts.get(_field(place, "Unit"), ""), np.ravel(arrays[place]))
    # The struct is named after the file, so a job for many files leaves it out.
    return dataclasses.replace(channel, aliases=(place, place.removeprefix(f"{struct}.")))


def _names(signals: list[str], texts: Mapping[str, str]) -> dict[str, str]:
    """Each signal's own name, with as much of its block's path as tells it from the others."""

    def parts(place: str) -> list[str]:
        path = "/".join(texts.get(_field(place, field), "") for field in ("Path", "Name"))
        return [part for part in path.replace('"', "").split("/") if part] if _field(place, "Name") in texts else []

    paths, names = {place: parts(place) for place in signals}, {}
    for place, path in paths.items():
        ends = (path[-depth:] for depth in range(1, len(path) + 1))
        unique = (end for end in ends if sum(other[-len(end) :] == end for other in paths.values()) == 1)
        names[place] = "/".join(next(unique, [place]))
    return names

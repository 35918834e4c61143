"""From a job's `[data]` table to a record."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxsysid._messages import listing
from jaxsysid.jobs.tables import NUMBER, checked
from jaxsysid.records.reading import read
from jaxsysid.records.record import Record

_CHANNELS = (list, str, int, dict)
KEYS = {"file": str, "inputs": _CHANNELS, "outputs": _CHANNELS, "rate": NUMBER, "rows": list, "hold": str}
_CHANNEL = {"channel": (str, int), "file": str, "scale": NUMBER, "unit": str}


@dataclasses.dataclass(frozen=True)
class _Channel:
    channel: str | int
    file: Path
    scale: float = 1.0
    unit: str | None = None


@dataclasses.dataclass(frozen=True)
class Source:
    """One record's channels, each from its own file if need be."""

    inputs: list[_Channel]
    outputs: list[_Channel]
    options: dict[str, Any]

    @staticmethod
    def of(where: str, table: Any, folder: Path, data: Path | None) -> "Source":
        """`data` is a file that stands in for the table's, or a folder in which to find those that it names."""
        options = checked(where, table, KEYS, ("outputs",))
        folder, stand_in = (data, None) if data and data.is_dir() else (folder, data)
        named = options.pop("file", None)
        main = stand_in or (folder / named if named else None)

        def channel(entry: Any) -> _Channel:
            given = checked(
                f"a channel of {where}",
                entry if isinstance(entry, dict) else {"channel": entry},
                _CHANNEL,
                ("channel",),
            )
            file = folder / given.pop("file") if "file" in given else main
            if file is None:
                raise ValueError(f"The job names no data: give file in {where}, or --data.")
            if not (given.get("scale", 1) != 0 and np.isfinite(given.get("scale", 1))):
                raise ValueError(f"The scale of {given['channel']!r} must be finite and not zero.")
            return _Channel(file=file, **given)

        listed = [options.pop(key, []) for key in ("inputs", "outputs")]
        inputs, outputs = ([channel(one) for one in (each if isinstance(each, list) else [each])] for each in listed)
        if not outputs:
            raise ValueError(f"outputs in {where} names no channel.")
        source = Source(inputs, outputs, options)
        if stand_in and stand_in not in source.files:
            raise ValueError(
                f"Every channel of {where} names its own file, so --data must be the folder that holds them."
            )
        return source

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(channel.file for channel in self.outputs + self.inputs))

    def checksums(self) -> list[dict[str, str]]:
        sums = []
        for path in self.files:
            with path.open("rb") as file:
                sums.append({"file": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()})
        return sums

    def read(self) -> Record:
        parts = {
            file: read(
                file,
                *([one.channel for one in side if one.file == file] for side in (self.inputs, self.outputs)),
                **self.options,
            )
            for file in self.files
        }
        first = parts[self.files[0]]
        if len(parts) == 1 and all(one.scale == 1 and one.unit is None for one in self.inputs + self.outputs):
            return first
        if any(
            len(part) != len(first) or np.abs(part.times - first.times).max() > 0.01 * first.dt
            for part in parts.values()
        ):
            spans = listing(
                f"{file.name}: {len(part)} from {part.times[0]:g} s to {part.times[-1]:g} s"
                for file, part in parts.items()
            )
            raise ValueError(f"The files must hold the same sample times, and do not ({spans}).")
        arguments: dict[str, Any] = (
            {"dt": first.dt, "start": first.times[0]} if first.evenly_spaced else {"times": first.times}
        )
        for side, channels in (("input", self.inputs), ("output", self.outputs)):
            columns, names, units = [], [], []
            for index, one in enumerate(channels):
                part, column = parts[one.file], sum(other.file == one.file for other in channels[:index])
                columns.append(one.scale * getattr(part, f"{side}s")[:, column])
                names.append(getattr(part, f"{side}_names")[column])
                # The file's unit no longer holds once the values are scaled.
                units.append(
                    getattr(part, f"{side}_units")[column] * (one.scale == 1) if one.unit is None else one.unit
                )
            arguments |= {
                f"{side}s": np.stack(columns, axis=1) if columns else None,
                f"{side}_names": names,
                f"{side}_units": units,
            }
        return Record(**arguments, hold=first.hold)

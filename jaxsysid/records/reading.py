"""From a file to a record."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsysid._messages import listing
from jaxsysid.records.channels import Channel, Contents, in_seconds
from jaxsysid.records.hold import Hold
from jaxsysid.records.mat import read_mat
from jaxsysid.records.peer import read_peer
from jaxsysid.records.record import Record
from jaxsysid.records.text import read_text

Selection = str | int | Sequence[str | int] | None

_READERS: dict[str, Callable[[Path], Contents]] = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_text),
    **dict.fromkeys((".at2", ".vt2", ".dt2"), read_peer),
    ".mat": read_mat,
}


def read(
    path: str | os.PathLike[str],
    inputs: Selection = None,
    outputs: Selection = None,
    *,
    rate: float | None = None,
    rows: Sequence[int] | None = None,
    hold: Hold = "cubic",
) -> Record:
    """Read delimited text, a MAT v5 file or a PEER ground motion. Values keep the file's units.

    Args:
        path: The file; its extension picks the reader.
        inputs: Channel names, or column numbers from 0.
        outputs: Likewise. By default, every channel that is neither time nor an input.
        rate: Samples a second. Needed if the file does not say; it overrides what the file says.
        rows: The first row and the end row, from 0, the end excluded.
        hold: The input between samples, as in `Record`.
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        if path.suffix.lower() not in _READERS:
            raise ValueError(f"No reader for the extension {path.suffix!r}. Known: {listing(_READERS)}.")
        return _as_record(_READERS[path.suffix.lower()](path), inputs, outputs, rate, rows, hold)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None


def _as_record(
    contents: Contents,
    inputs: Selection,
    outputs: Selection,
    rate: float | None,
    rows: Sequence[int] | None,
    hold: Hold,
) -> Record:
    driving = _select(contents, inputs)
    measured = _select(contents, outputs) if outputs is not None else _remaining(contents, driving)
    chosen = driving + measured
    if not chosen:
        raise ValueError("No channel is left to read.")
    for channel in chosen:
        if channel.fault:
            raise ValueError(f"The channel {channel.name!r} {channel.fault}.")
    if len({len(channel.values) for channel in chosen}) > 1:
        lengths = listing(f"{channel.name}: {len(channel.values)}" for channel in chosen)
        raise ValueError(f"The channels differ in length ({lengths}). Name the inputs and outputs to read.")
    count = len(chosen[0].values)
    kept = _rows(rows, count)

    def columns(channels: list[Channel]) -> np.ndarray | None:
        return np.stack([channel.values[kept] for channel in channels], axis=1) if channels else None

    return Record(
        columns(driving),
        columns(measured),
        **_timing(contents, rate, count, kept),
        hold=hold,
        input_names=[channel.name for channel in driving],
        output_names=[channel.name for channel in measured],
        input_units=[channel.unit for channel in driving],
        output_units=[channel.unit for channel in measured],
    )


def _select(contents: Contents, wanted: Selection) -> list[Channel]:
    if wanted is None:
        return []
    return [contents.find(one) for one in (wanted if isinstance(wanted, list | tuple) else [wanted])]  # pyright: ignore[reportArgumentType]


def _remaining(contents: Contents, taken: list[Channel]) -> list[Channel]:
    used = [channel.values for channel in (*taken, *filter(None, [contents.time]))]
    return [
        channel
        for channel in contents.channels
        if not any(channel.values is values for values in used)
        # A column with one entry is a setting, and one with none is remarks.
        and np.isfinite(channel.values).sum() >= min(2, len(channel.values))
    ]


def _rows(rows: Sequence[int] | None, count: int) -> slice:
    if rows is None:
        return slice(0, count)
    pair = isinstance(rows, list | tuple) and len(rows) == 2
    if not (pair and all(isinstance(row, int | np.integer) for row in rows) and 0 <= rows[0] < rows[1] <= count):
        raise ValueError(f"rows must be [first, end] with 0 <= first < end <= {count}; received {rows!r}.")
    return slice(*rows)


def _timing(contents: Contents, rate: float | None, count: int, kept: slice) -> dict[str, Any]:
    """`Record`'s arguments for time."""
    time = contents.time
    if rate is not None and (isinstance(rate, bool | str) or not 0 < rate < np.inf):
        raise ValueError(f"rate must be a positive number of samples a second; received {rate!r}.")
    if rate is None and time is not None and len(time.values) == count:
        if time.fault:
            raise ValueError(f"The column {time.name!r} {time.fault}. Mend it, or give the rate in Hz.")
        timing = _from_stamps(in_seconds(time), kept)
        # A stated interval has more digits than stamps that agree with it.
        stated = contents.dt and abs(timing.get("dt", 0) / contents.dt - 1) < 1e-3
        return timing | {"dt": contents.dt} if stated else timing
    dt = contents.dt if rate is None else 1 / rate
    if dt is None:
        raise ValueError("The file has no time column and states no sample rate. Give the rate in Hz.")
    return {"dt": dt, "start": kept.start * dt}


def _from_stamps(stamps: np.ndarray, kept: slice) -> dict[str, Any]:
    """Stamps that are even but for the rounding of their last digit give one interval."""
    if len(stamps) > 2 and np.isfinite(stamps).all():
        rows = np.arange(len(stamps))
        dt, offset = np.polyfit(rows, stamps - stamps[0], 1)
        places = next((n for n in range(10) if np.allclose(stamps, stamps.round(n), rtol=1e-14, atol=0)), 10)
        rounding = min(max(0.75 * 10.0**-places, 1e-3 * dt), 0.3 * dt)
        if dt > 0 and np.abs(stamps - stamps[0] - offset - dt * rows).max() <= rounding:
            return {"dt": dt, "start": stamps[kept.start]}
    return {"times": stamps[kept]}

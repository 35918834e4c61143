"""Read a long text file block by block, in memory that does not grow with it."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxsysid._notes import Topic, not_about
from jaxsysid.records.formats import is_plain_text
from jaxsysid.records.formats.text.decoding import as_utf8
from jaxsysid.records.formats.text.dialect import TextOptions
from jaxsysid.records.formats.text.kinds import read_text
from jaxsysid.records.loading.selection import Names, ReadOptions, Selection, select_among
from jaxsysid.records.loading.time_base import time_columns

BLOCK_BYTES = 2**21
_TRIED_LINES = 1000


def _header(path: Path, options: TextOptions) -> bytes | None:
    """The lines that each block needs above it; None unless later rows plainly read the same under them."""
    with path.open("rb") as file:
        lines = [file.readline(65536) for _ in range(_TRIED_LINES)]
    try:
        whole = read_text(as_utf8(b"".join(lines), options.encoding)[0], options)
        header, half = b"".join(lines[: max(len(lines) - len(whole), 0)]), len(whole) // 2
        part = read_text(as_utf8(header + b"".join(lines[-half:]), options.encoding)[0], options)
    except ValueError:
        return None
    pairs = list(zip(whole.channels, part.channels, strict=False))
    same = all(
        one.name == other.name and (one.is_clock or np.array_equal(one.values[-half:], other.values, equal_nan=True))
        for one, other in pairs
    )
    return header if same and len(pairs) == len(whole.channels) and b"\0" not in lines[0] else None


def _chunks(file: BinaryIO, left: int) -> Iterator[bytes]:
    """Whole lines. The last chunk takes the rest, so that none is too short to be understood."""
    while left > 0:
        chunk = file.read(BLOCK_BYTES if left > 2 * BLOCK_BYTES else left) + file.readline()
        left = left - len(chunk) if chunk else 0
        yield chunk


def _blocks(path: Path, header: bytes, inputs: Names, outputs: Names, options: ReadOptions) -> Iterator[Selection]:
    text, count, zero = TextOptions(options.separator, options.decimal, options.encoding), 0, None
    with path.open("rb") as file:
        file.seek(len(header))
        for chunk in _chunks(file, path.stat().st_size - len(header)):
            label = path.name + f", in the block from row {count}" * bool(count)
            try:
                group = read_text(as_utf8(header + chunk, options.encoding)[0], text)
            except ValueError as error:
                raise ValueError(f"{label}: {error}") from None
            chosen = select_among([group], label, inputs, outputs, options)
            timing, zero = chosen.timing, chosen.timing.epoch if zero is None else zero
            if options.rate or not (options.time is not None or time_columns(group)):
                shift = count * (timing.dt or 0)
            else:
                shift = round((timing.epoch or 0) - (zero or 0), 6)
                # A time of day starts again at midnight.
                shift += 86400 * round((count * (timing.dt or 0) - shift) / 86400) * ((zero or np.inf) < 86400)
            times = None if timing.times is None else timing.times + shift
            notes = not_about(Topic.STATED_LENGTH, chosen.notes)
            yield chosen._replace(timing=timing._replace(start=timing.start + shift, times=times), notes=notes)
            count += len(group)


def in_blocks(path: Path, inputs: Names, outputs: Names, options: ReadOptions) -> Iterator[Selection] | None:
    """Blocks whose times follow on. None for a file that is short, or that must be read whole."""
    if not path.is_file() or path.stat().st_size <= 2 * BLOCK_BYTES or options.rows or not is_plain_text(path):
        return None
    header = _header(path, TextOptions(options.separator, options.decimal, options.encoding))
    return None if header is None else _blocks(path, header, inputs, outputs, options)

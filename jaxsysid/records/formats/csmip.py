"""Processed strong-motion records in CSMIP's V2 format, alone or in the zip archive in which they are published.

Each channel has a header, then blocks of acceleration, velocity and displacement, then a line that starts with `/&`.
The numbers stand in fields of fixed width, which may touch.
"""

import dataclasses
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from jaxsysid._messages import listing
from jaxsysid.records.channels import Channel, Group
from jaxsysid.records.formats.failures import parsing
from jaxsysid.records.formats.text.decoding import decode
from jaxsysid.records.formats.text.dialect import TextOptions
from jaxsysid.records.formats.text.layout import Line
from jaxsysid.records.limits import check_archive

# Fortran would give a field without a point one of its own, so such a field is a sign of damage.
_NUMBER = r"[-+]?(?:\d+\.\d*|\.\d+)(?:[Ee][-+]?\d+)?"
_FIELD = re.compile(rf" *{_NUMBER}")
_BLOCK = re.compile(r"\s*(\d+)\s+points\s+of\s+(accel|veloc|displ)\s+data\s+equally\s+spaced\s+at(.*)", re.IGNORECASE)
_STEP_AND_UNIT = re.compile(rf"\s*({_NUMBER})\s*sec\W+(?:in|units:)\s*([a-z][\w/^*]*)", re.IGNORECASE)
_CHANNEL = re.compile(r"\s*chan\s*(\d+)\s*:\s*(.*?)\s*(?:\(|location|$)", re.IGNORECASE)
_USUAL_WIDTH = 10


class _Block(NamedTuple):
    number: int
    channel: Channel
    dt: float
    started: str
    """As the header says it; empty if it does not."""


def read(path: Path, options: TextOptions) -> list[Group]:
    notes: list[str] = []
    if path.suffix.lower() != ".zip":
        return _grouped(_blocks(decode(path.read_bytes(), options.encoding), notes), notes)
    blocks = []
    for name, raw in _members(path).items():
        try:
            blocks += _blocks(decode(raw, options.encoding), notes)
        except ValueError as error:
            raise ValueError(f"In {name!r}: {error}") from None
    return _grouped(sorted(blocks, key=lambda block: block.number), notes)


def _members(path: Path) -> dict[str, bytes]:
    with parsing("a zip archive"):
        check_archive(path)
        with zipfile.ZipFile(path) as archive:
            # macOS adds a hidden twin of every file.
            names = [name for name in archive.namelist() if not PurePosixPath(name).name.startswith(".")]
            found = {name: archive.read(name) for name in names if name.lower().endswith(".v2")}
    if not found:
        raise ValueError(
            f"Only CSMIP's V2 files are read from a zip archive, and this one has none ({listing(names, 4)}). "
            "Unpack it, and read the file that you need."
        )
    return found


def _blocks(text: str, notes: list[str]) -> list[_Block]:
    blocks, lines = [], []
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith("/&"):
            blocks += _channel(lines, number, notes)
            lines = []
        elif line.strip("\x1a\r\t "):
            lines.append(Line(number, line.rstrip()))
    if any(_BLOCK.match(line.text) or _CHANNEL.match(line.text) for line in lines):
        raise ValueError(
            f"The channel that starts on line {lines[0].number} has no last line, '/&': the file is cut short."
        )
    if not blocks:
        raise ValueError("This is not a CSMIP V2 file: no line says 'points of accel data equally spaced at'.")
    if lines:
        notes.append(f"The text from line {lines[0].number} on is no whole channel, and is left out.")
    return blocks


def _channel(lines: list[Line], last: int, notes: list[str]) -> list[_Block]:
    starts = [(index, found) for index, line in enumerate(lines) if (found := _BLOCK.match(line.text))]
    header = [line.text for line in lines[: starts[0][0]]] if starts else []
    named = next(filter(None, map(_CHANNEL.match, header)), None)
    # Without the last check, a block with a damaged title would pass for part of the header.
    if not named or starts[0][1][2].lower() != "accel":
        raise ValueError(
            f"This is not a CSMIP V2 file, or it is damaged: before line {last} there should be a line like "
            "'Chan 1: Up', and then one with 'points of accel data equally spaced at'."
        )
    # A station may have several recorders, each of which counts its own channels from 1.
    at_station = re.search(r"sta\s*chn\s*:?\s*(\d+)", named.string, re.IGNORECASE)
    number, text = int((at_station or named)[1]), "\n".join(header)
    started = re.search(r"(?:start|trigger) time: *([\d/]+, *[\d:. ]*\d)", text, re.IGNORECASE)
    blocks = []
    for (first, title), end in zip(starts, [*(index for index, _ in starts[1:]), len(lines)], strict=True):
        kind, stated = title[2].lower(), _STEP_AND_UNIT.match(title[3])
        if not stated or not float(stated[1]) > 0:
            raise ValueError(f"Line {lines[first].number} should give the step in seconds, and the unit.")
        width = re.search(r"\(\d+[ef]([1-9]\d*)\.\d+\)", title[3], re.IGNORECASE)
        values = _values(lines[first + 1 : end], int(width[1]) if width else _USUAL_WIDTH)
        count = int(title[1])
        # The last line may be filled up with zeros.
        if not 0 < count <= len(values) < count + 8 or values[count:].any():
            raise ValueError(f"Line {lines[first].number} announces {count} values, but {len(values)} follow.")
        # The direction's name changes over the years, so a job may leave it out.
        name, short = " ".join(f"Chan {number}: {named[2]} {kind}".split()), f"Chan {number} {kind}"
        channel = Channel(name, stated[2].lower(), values[:count], aliases=(short,))
        notes += _doubts(channel, text) if kind == "accel" else []
        blocks.append(_Block(number, channel, float(stated[1]), " ".join(started[1].split()) if started else ""))
    return blocks


def _values(lines: list[Line], width: int) -> np.ndarray:
    numbers = []
    for number, text in lines:
        fields = [text[start : start + width] for start in range(0, len(text), width)]
        wrong = [field for field in fields if len(field) < width or not _FIELD.fullmatch(field)]
        if wrong:
            # An editor may have changed the blanks.
            fields = re.sub(r"(?<=[\d.])-", " -", text).split()
            if not all(map(_FIELD.fullmatch, fields)):
                raise ValueError(f"Line {number} holds {wrong[0]!r}, where a number of {width} characters belongs.")
        numbers += fields
    return np.array(numbers, float)


def _doubts(acceleration: Channel, header: str) -> list[str]:
    """The header's peak checks the reading."""
    stated = re.search(rf"peak\s+acceleration\s*=\s*({_NUMBER})\s*cm/sec", header, re.IGNORECASE)
    peak = float(np.abs(acceleration.values).max())
    if not stated or abs(abs(float(stated[1])) - peak) <= 0.001 + 0.01 * peak:
        return []
    return [f"The header of {acceleration.name!r} gives a peak of {stated[1]} cm/sec2, but the values reach {peak:g}."]


def _grouped(blocks: list[_Block], notes: list[str]) -> list[Group]:
    """By step. A recorder that stopped early has missing values from there on."""
    if len(starts := dict.fromkeys(block.started for block in blocks if block.started)) > 1:
        notes.append(f"The channels start at different times ({listing(starts, 4)}), but each is read from 0 s.")
    groups = []
    for dt in dict.fromkeys(block.dt for block in blocks):
        members = [block.channel for block in blocks if block.dt == dt]
        longest = max(len(one.values) for one in members)
        filled = [np.pad(one.values, (0, longest - len(one.values)), constant_values=np.nan) for one in members]
        channels = [dataclasses.replace(one, values=values) for one, values in zip(members, filled, strict=True)]
        groups.append(Group(channels, dt=dt, notes=notes))
    return groups

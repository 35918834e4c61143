"""A delimited text file. Its layout comes from a sample of the lines, so a long file costs one pass by pandas."""

import itertools
import re
from dataclasses import replace

import numpy as np

from jaxsysid._messages import counted
from jaxsysid._notes import Note, Topic
from jaxsysid.records.channels import Channel, Group, rises, stated_step, time_unit
from jaxsysid.records.formats.failures import NoTableError
from jaxsysid.records.formats.text import titles, xsens
from jaxsysid.records.formats.text.columns import read_columns
from jaxsysid.records.formats.text.dialect import MISSING, Dialect, TextOptions, find_dialect
from jaxsysid.records.formats.text.labels import labels
from jaxsysid.records.formats.text.layout import Layout, Line, column_kinds, comment_pattern, find_layout, is_data

_HEAD_LINES, _SAMPLED_LINES = 400, 40
_WINDOW = 2**20
_MOST_HEADER_LINES = 12


def _is_filled(text: str) -> bool:
    return bool(text.strip(" \t\r,;|")) and not re.fullmatch(r'\s*("",?)+"",?\s*', text)


def _lines(window: bytes) -> list[str]:
    return window.decode(errors="ignore").split("\n")


def _samples(raw: bytes) -> tuple[list[Line], list[str]]:
    """The first lines that are not blank; and some from the middle and the end."""
    first = _lines(raw[:_WINDOW])[: -1 if len(raw) > _WINDOW else None]
    lines = (Line(number, text) for number, text in enumerate(first[: 20 * _HEAD_LINES], 1) if _is_filled(text))
    filled = list(itertools.islice(lines, _HEAD_LINES + 1))
    middle, end = _lines(raw[len(raw) // 2 : len(raw) // 2 + _WINDOW // 16])[1:-1], _lines(raw[-_WINDOW // 16 :])[1:]
    later = middle[:_SAMPLED_LINES] + end[-_SAMPLED_LINES:] if len(filled) > _HEAD_LINES else []
    return filled[:_HEAD_LINES], list(filter(_is_filled, later))


def _body(raw: bytes, dialect: Dialect, layout: Layout) -> tuple[bytes, list[str]]:
    """From the first line of data to the last, with comments blanked."""
    start, end, notes = 0, len(raw), []
    for _ in range(layout.first - 1):
        start = raw.index(b"\n", start) + 1
    comment = comment_pattern(dialect.separator)
    while (cut := raw.rfind(b"\n", start, end)) >= 0:
        text = raw[cut + 1 : end].decode()
        cells = dialect.cells(text)
        if _is_filled(text) and not re.match(comment, text):
            starts_well = cells[0] in MISSING or dialect.is_value(cells[0])
            whole = is_data(cells, layout.kinds, dialect)
            if whole or (starts_well and end < len(raw) and any(map(dialect.is_value, cells))):
                break
            if starts_well:
                notes.append(f"The last line, {text.strip()!r:.60}, is left out: the file seems to be cut short.")
            elif len(cells) >= len(layout.kinds) and any(map(dialect.is_value, cells)):
                notes.append(f"The line {text.strip()!r:.60} is left out as a footer.")
        end = cut
    body = raw[start:end]
    marks = [b"#", b"%", b"!", b"//" if b"/" in body else b"#", b"\n;" if b";" in body else b"#"]
    if any(mark in body for mark in marks):
        body = re.sub(f"(?m)^{comment}.*".encode(), b" ", body)
        body = re.sub(rb'(?m)(?<=\d) +(?:# |// )[^"\n]*$', b"", body)
    return body, notes[-1:]


def _is_padding(channel: Channel, label: tuple[str, str]) -> bool:
    return not label[0] and not channel.fault and bool(np.isnan(channel.values).all())


def _without_repeated_headers(body: bytes, dialect: Dialect, layout: Layout) -> bytes:
    """Some programs write their names again, with a title, above each block of rows."""
    if not layout.names_line or layout.names_line.encode() not in body:
        return body
    lines = body.split(b"\n")
    for at in [at for at, line in enumerate(lines) if line.strip() == layout.names_line.encode()]:
        for way in (-1, 1):
            for near in range(at + (way < 0) * way, at + way * _MOST_HEADER_LINES, way):
                if not 0 <= near < len(lines) or is_data(dialect.cells(lines[near].decode()), layout.kinds, dialect):
                    break
                lines[near] = b" "
    return b"\n".join(lines)


def _group(raw: bytes, dialect: Dialect, layout: Layout, name: str) -> Group:
    body, footer_notes = _body(raw, dialect, layout)
    group = read_columns(joined := _without_repeated_headers(body, dialect, layout), dialect, layout)
    channels, notes = group.channels, layout.notes + group.notes + footer_notes
    while len(channels) > 1 and _is_padding(channels[-1], layout.labels[len(channels) - 1]):
        channels.pop()
    unnamed = len(channels) > 1 and not any(name for name, _ in layout.labels)
    if unit := titles.time_unit(layout.titles):
        is_time = [time_unit(one) == "" or (unnamed and one is channels[0] and rises(one.values)) for one in channels]
        channels = [
            replace(one, unit=unit, role="time") if it else one for one, it in zip(channels, is_time, strict=True)
        ]
    if layout.counts_rows:
        channels[0] = replace(channels[0], role="counter")
    if (count := titles.count(layout.titles)) and count not in (len(group), len(group) * len(channels)):
        notes.append(Note(f"The header says {count} samples, but there are {len(group)} rows.", Topic.STATED_LENGTH))
    if joined is not body and all(time_unit(one) is None for one in channels):
        notes.append("The names come again among the rows. With no time column, the blocks are taken to follow on.")
    dt = stated_step(channels) or titles.step(layout.titles)
    return replace(
        group, channels=channels, name=name, dt=dt, notes=notes, may_be_time=channels[0] if unnamed else None
    )


def _sampled(raw: bytes, options: TextOptions) -> tuple[list[Line], list[str], Dialect]:
    head, later = _samples(raw)
    uncommented = [text for text in (*(line.text for line in head), *later) if not re.match(comment_pattern(";"), text)]
    if not uncommented:
        raise NoTableError("The file holds no data.")
    return head, later, find_dialect(uncommented, options)


def read_labelled(raw: bytes, start: int, names: list[str], units: list[str], options: TextOptions) -> Group:
    """For a format whose header has been read. The rows begin at the byte `start`."""
    head, later, dialect = _sampled(raw[start:], options)
    kinds = column_kinds([dialect.cells(text) for text in (*(line.text for line in head), *later)], dialect)
    if (filled := max((at + 1 for at, kind in enumerate(kinds) if kind != "other"), default=0)) > len(names) or len(
        kinds
    ) < len(names):
        raise ValueError(f"The header names {counted(len(names), 'column')}, but the rows have {filled}.")
    first = raw.count(b"\n", 0, start) + head[0].number
    return _group(raw, dialect, Layout(first, labels(names, units, len(kinds)), kinds, [], []), "")


def read_table(raw: bytes, options: TextOptions, name: str = "") -> Group:
    """From UTF-8."""
    if hint := re.match(rb'"?sep=(.)"?(?=\r?\n)', raw, re.IGNORECASE):
        raw, options = raw[hint.end() :], TextOptions(options.separator or hint[1].decode(), options.decimal)
    head, later, dialect = _sampled(raw, options)
    layout = find_layout(head, later, dialect)
    return xsens.understood(_group(raw, dialect, layout, name), "\n".join(layout.titles))

"""A delimited text file. Its layout comes from a sample of the lines, so a long file costs one pass by pandas."""

import itertools
import re
from pathlib import Path

import numpy as np

from jaxsysid.records.channels import Channel, Group, stated_step
from jaxsysid.records.formats.text import decoding, xsens
from jaxsysid.records.formats.text.columns import read_columns
from jaxsysid.records.formats.text.dialect import MISSING, Dialect, TextOptions, find_dialect
from jaxsysid.records.formats.text.layout import Layout, Line, comment_pattern, find_layout, is_data

_HEAD_LINES, _SAMPLED_LINES = 400, 40
_WINDOW = 2**20
_SAME_IN_WESTERN_PAGES = "°²³µ±·"


def read(path: Path, options: TextOptions) -> list[Group]:
    raw, encoding = decoding.as_utf8(path.read_bytes(), options.encoding)
    group = read_table(raw, options)
    labels = [label for one in group.channels for label in (one.name, one.unit)]
    doubtful = [label for label in labels if re.search(f"[^ -~{_SAME_IN_WESTERN_PAGES}]", label)]
    if doubtful and encoding == decoding.GUESSED and not options.encoding:
        group.notes.append(
            f"The file does not state its encoding. Read as Windows-1252, it has the label {doubtful[0]!r}; if that "
            "is wrong, set the option encoding."
        )
    return [group]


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


def read_table(raw: bytes, options: TextOptions, name: str = "") -> Group:
    """From UTF-8."""
    if hint := re.match(rb'"?sep=(.)"?(?=\r?\n)', raw, re.IGNORECASE):
        raw, options = raw[hint.end() :], TextOptions(options.separator or hint[1].decode(), options.decimal)
    head, later = _samples(raw)
    uncommented = [text for text in (*(line.text for line in head), *later) if not re.match(comment_pattern(";"), text)]
    if not uncommented:
        raise ValueError("The file holds no data.")
    dialect = find_dialect(uncommented, options)
    layout = find_layout(head, later, dialect)
    body, footer_notes = _body(raw, dialect, layout)
    channels, notes = read_columns(body, dialect, layout)
    while len(channels) > 1 and _is_padding(channels[-1], layout.labels[len(channels) - 1]):
        channels.pop()
    unnamed = len(channels) > 1 and not any(name for name, _ in layout.labels)
    dt = stated_step(channels) or layout.dt
    group = Group(channels, name, dt, 0.0, layout.notes + notes + footer_notes, channels[0] if unnamed else None)
    return xsens.understood(group, "\n".join(line.text for line in head if line.number < layout.first))

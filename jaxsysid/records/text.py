"""Delimited text: one column for each channel, with or without names."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

import numpy as np

from jaxsysid.records.channels import Channel, Contents, stated_step, time_column

_MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL")
# Separator and decimal mark; None is any run of blanks. The comma comes late because it has two uses.
_DIALECTS = (("\t", "."), ("\t", ","), (";", "."), (";", ","), ("|", "."), (",", "."), (None, "."), (None, ","))
_SNIFFED_LINES = 300
# A spreadsheet's error, such as #DIV/0!, starts a row of data and not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A\b|[A-Z/0]+[!?]))")
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")


def decode(raw: bytes) -> str:
    """Text by its byte-order mark; else UTF-8; else the Western Windows code page."""
    try:
        if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return raw.decode("utf-32")
        if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return raw.decode("utf-16")
        if b"\0" in raw[:200]:
            return raw.decode("utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le")
    except UnicodeDecodeError:
        raise ValueError("This is not a text file, or it is cut short.") from None
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _cells(line: str, separator: str | None) -> list[str]:
    line = line if separator else " ".join(line.split())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))]
    except csv.Error:
        raise ValueError("This is not a text table.") from None


def _is_number(cell: str, decimal: str) -> bool:
    mark = re.escape(decimal)
    return re.fullmatch(rf"[-+]?(\d+({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?", cell) is not None


def _is_text(cell: str, decimal: str) -> bool:
    return cell not in _MISSING and not _is_number(cell, decimal)


def _is_data(cells: list[str], decimal: str) -> bool:
    """Whether a row is at least half numbers; a column of dates or remarks does not spoil it."""
    numbers = sum(_is_number(cell, decimal) for cell in cells)
    return numbers > 0 and 2 * numbers >= sum(cell not in _MISSING for cell in cells)


def _dialect(lines: list[str]) -> tuple[str | None, str]:
    def share_of_numbers(dialect: tuple[str | None, str]) -> tuple[float, bool]:
        rows = [_cells(line, dialect[0]) for line in lines[len(lines) // 2 :]]
        cells = [cell for row in rows for cell in row if cell not in _MISSING]
        share = sum(_is_number(cell, dialect[1]) for cell in cells) / max(len(cells), 1)
        return round(share, 1), max(map(len, rows)) > 1

    return max(_DIALECTS, key=share_of_numbers)


def _layout(lines: list[str], separator: str | None, decimal: str) -> tuple[int, list[list[str]], int]:
    """The first line of data, the rows of names and units above it, and the number of columns."""
    rows = [_cells(line, separator) for line in lines]
    width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]

    def is_data(row: list[str]) -> bool:
        return len(row) >= width and _is_data(row, decimal)

    typical = next((row for row in reversed(rows) if is_data(row)), None)
    if typical is None:
        raise ValueError("Found no rows of numbers. Separate the columns with commas, semicolons or tabs.")
    numeric = [column for column, cell in enumerate(typical) if _is_number(cell, decimal)]
    # Channels may be named by number, as in "x-axis,1"; the first column tells such a header from data.
    first = next(index for index, row in enumerate(rows) if is_data(row) and not _is_text(row[numeric[0]], decimal))
    if first >= 2 and is_data(rows[first - 1]) and len(rows[first - 2]) >= len(numeric) > 1:
        # Under a row of names, a row that is mostly numbers is data with a bad cell.
        first -= 1
    above = [row for row in rows[:first] if any(row)]
    headers: list[list[str]] = []
    for row in reversed(above[-2:]):
        named = sum(map(bool, row))
        if len(row) > numeric[-1] and (not headers or named >= max(2, len(numeric))):
            headers.insert(0, row)
    return first, headers, max(len(rows[first]), width, *map(len, headers))


def _label(headers: list[list[str]], column: int) -> tuple[str, str]:
    name, unit = [*(row[column] if column < len(row) else "" for row in headers), "", ""][:2]
    split = _NAME_AND_UNIT.fullmatch(name)
    if split and not unit:
        name, unit = split.groups()
    return name or f"column {column}", unit.strip("()[] ")


def _lines(path: Path) -> list[tuple[int, str]]:
    """Numbered lines, less blanks and comments. A comment straight above the data may hold the names."""
    text = decode(path.read_bytes()).replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a")
    lines = [(number, line) for number, line in enumerate(re.split(r"\r*\n|\r", text), 1) if line.strip(" \t,;")]
    lines = [(number, line) for number, line in lines if not line.lower().startswith("sep=")]
    plain = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    if not plain:
        raise ValueError("The file holds no data.")
    above = [(number, line.lstrip("#% ")) for number, line in lines if number < plain[0][0]]
    return plain if re.search(r"[^\W\deE]", plain[0][1].replace("nan", "")) else above[-1:] + plain


def read_text(path: Path) -> Contents:
    import pandas as pd  # Slow to import, and only text needs it.

    numbers, lines = map(list, zip(*_lines(path), strict=True))
    separator, decimal = _dialect(lines[:_SNIFFED_LINES])
    first, headers, width = _layout(lines[:_SNIFFED_LINES], separator, decimal)
    last = len(lines)
    while not _is_data(_cells(lines[last - 1], separator), decimal) and lines[last - 1] not in _MISSING:
        last -= 1
    try:
        table = pd.read_csv(
            io.StringIO("\n".join(lines[first:last])),
            sep=separator or r"\s+",
            decimal=decimal,
            names=range(width),
            skipinitialspace=True,
            na_values=_MISSING,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        line = re.search(r"line (\d+)", str(error))
        where = f"Line {numbers[first + int(line[1]) - 1]}" if line else "A line"
        raise ValueError(f"{where} does not split into the {width} columns of the first rows.") from None
    channels, scalars = [], []
    for column in range(width):
        cells, fault = table[column], ""
        if cells.dtype.kind not in "iuf":
            written = cells.astype("string").str.strip()
            swapped = written.str.translate(str.maketrans(",.", ".,")) if decimal == "," else written
            cells = pd.Series(pd.to_numeric(swapped, errors="coerce"))
            wrong = np.flatnonzero(cells.isna() & written.notna() & ~written.isin(_MISSING))
            if wrong.size:
                fault = f"holds {written.iloc[wrong[0]]!r:.40} on line {numbers[first + wrong[0]]}, not a number"
        values = cells.to_numpy(float, na_value=np.nan)
        channel = Channel(*_label(headers, column), values, fault)
        if len(values) > 1 and np.isfinite(values[0]) and np.isnan(values[1:]).all():
            scalars.append(channel)
        channels.append(channel)
    while len(channels) > 1 and np.isnan(channels[-1].values).all() and channels[-1].name.startswith("column "):
        channels.pop()
    return Contents(channels, time_column(channels), stated_step(scalars))

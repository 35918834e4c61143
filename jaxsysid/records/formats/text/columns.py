"""From the lines of data to channels. pandas parses; this finds what it would pass over in silence."""

import dataclasses
import io
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsysid._notes import Note, Topic
from jaxsysid.records.channels import Channel, Group, time_unit
from jaxsysid.records.formats.failures import NoTableError
from jaxsysid.records.formats.text.dialect import BLANKS, EITHER_WAY, GROUPED, MISSING, PLAIN, Dialect
from jaxsysid.records.formats.text.layout import Layout
from jaxsysid.records.formats.text.pieces import Column, parse_in_pieces
from jaxsysid.records.formats.text.stamps import read_stamps

_BROKEN = "\x01"


class _Lines:
    """The text of single rows, which only an irregular file needs."""

    def __init__(self, body: bytes) -> None:
        self.body, self._bytes = body, np.frombuffer(body, np.uint8)

    @cached_property
    def starts(self) -> np.ndarray:
        """And, last, the end."""
        return np.concatenate([[0], np.flatnonzero(self._bytes == ord("\n")) + 1, [len(self.body) + 1]])

    def __getitem__(self, row: int) -> str:
        return self.body[self.starts[row] : self.starts[row + 1]].decode()

    def cell_counts(self, dialect: Dialect) -> np.ndarray:
        if dialect.separator == BLANKS:
            filled = self._bytes > ord(" ")
            marks = filled & ~np.concatenate([[False], filled[:-1]])
        else:
            marks = self._bytes == ord(dialect.separator)
        return np.diff(np.searchsorted(np.flatnonzero(marks), self.starts)) + (dialect.separator != BLANKS)


def _parsed(body: bytes, dialect: Dialect, width: int, layout: Layout) -> list[Column]:
    """One row for each line, blank or not, so that a row's line is known. One with too many cells holds `_BROKEN`."""
    separator = dialect.separator.encode()

    def is_too_long(line: bytes) -> bool:
        might = dialect.separator == BLANKS or line.count(separator) >= width
        return might and len(dialect.cells(line.decode(errors="ignore"))) > width

    def attempt(text: bytes) -> Any:
        if is_too_long(io.BytesIO(text).readline(2**20).rstrip(b"\n")):
            raise pd.errors.ParserError
        return pd.read_csv(
            io.BytesIO(text),
            sep=r"\s+" if dialect.separator == BLANKS else dialect.separator,
            decimal=dialect.decimal,
            names=range(width),
            dtype={column: object for column, kind in enumerate(layout.kinds) if kind == "stamp"},
            skipinitialspace=True,
            skip_blank_lines=False,
            na_values=(*MISSING, "\t"),
            keep_default_na=False,
            low_memory=False,
        )

    def parse(text: bytes) -> Any:
        try:
            return attempt(text)
        except pd.errors.ParserError:
            lines = (line.rstrip(b"\r " + separator) for line in text.split(b"\n"))
            return attempt(b"\n".join(_BROKEN.encode() if is_too_long(line) else line for line in lines))

    try:
        return parse_in_pieces(parse, body)
    except pd.errors.ParserError:
        raise ValueError(f"A line with an open quote does not split into the {width} columns of the others.") from None


def _numbers(written: Any, dialect: Dialect) -> tuple[np.ndarray, str]:
    """Of a column that pandas left as text; and advice, should some cells stay unread."""

    def as_values(mark: str, grouped: bool) -> np.ndarray:
        fits = written.str.fullmatch(f"{PLAIN[mark]}|{GROUPED[mark]}" if grouped else PLAIN[mark], na=False)
        table = str.maketrans({"d": "e", "D": "e", **dict.fromkeys(" '’.,", ""), mark: "."})
        return np.array(
            [cell.translate(table) if fit else "nan" for cell, fit in zip(written, fits, strict=True)], float
        )

    mark, other = dialect.decimal, "," if dialect.decimal == "." else "."
    present = written.dropna()
    if not present.str.contains(r"\d").any():
        return np.full(len(written), np.nan), ""
    foreign = present[present.str.contains(other, regex=False)]
    doubtful = foreign.str.fullmatch(EITHER_WAY).all() and not present.str.contains(mark, regex=False).any()
    if len(foreign) and doubtful and not dialect.is_stated:
        return as_values(mark, False), f"; if {other!r} groups the thousands, set the option decimal to {mark!r}"
    values = as_values(mark, True)
    if len(foreign) and not dialect.is_stated and np.isfinite(swapped := as_values(other, False)).sum() == len(present):
        return (swapped if np.isfinite(values).sum() < len(present) else values), ""
    return values, ""


def _faulty(channel: Channel, column: Column, wrong: np.ndarray, lines: np.ndarray, problem: str) -> Channel:
    """`wrong` are places among the column's cells of text."""
    rows, cells = column.rows[wrong], column.cells[wrong]

    def fault_in(kept: slice) -> str:
        first = np.searchsorted(rows, kept.start)
        if first == len(rows) or rows[first] >= kept.stop:
            return ""
        return f"holds {str(cells[first]).strip()!r:.40} on line {lines[rows[first]]}, not {problem}"

    return (
        dataclasses.replace(channel, fault=fault_in(slice(0, len(lines))), fault_in=fault_in) if len(rows) else channel
    )


def _channel(label: tuple[str, str], column: Column, is_stamp: bool, dialect: Dialect, lines: np.ndarray) -> Channel:
    values, rows, cells = column
    if not len(rows):
        return Channel(*label, values)
    if is_stamp and (stamps := read_stamps(cells)) is not None:
        values[rows], unread = stamps.seconds, np.flatnonzero(np.isnan(stamps.seconds))
        clock = Channel(label[0], "s", values, is_clock=True, epoch=stamps.epoch)
        return _faulty(clock, column, unread[pd.notna(cells[unread])], lines, "a time")
    # Remarks and flags repeat, so each different cell is judged once.
    codes, distinct = pd.factorize(cells)
    written = pd.Series(distinct, dtype=object).astype(str).str.strip()
    written = written.where(~written.isin(MISSING))
    found, advice = _numbers(written, dialect)
    values[rows] = np.append(found, np.nan)[codes]
    wrong = np.flatnonzero(np.append(np.isnan(found) & written.notna(), False)[codes])
    return _faulty(Channel(*label, values), column, wrong, lines, f"a number{advice}")


def _is_missing(column: Column, rows: np.ndarray) -> np.ndarray:
    missing = np.isnan(column.numbers[rows])
    if len(column.rows):
        places = np.minimum(np.searchsorted(column.rows, rows), len(column.rows) - 1)
        missing &= (column.rows[places] != rows) | pd.isna(column.cells[places])
    return missing


def _without(column: Column, rows: np.ndarray) -> Column:
    kept = ~np.isin(column.rows, rows)
    own = column.rows[kept]
    return Column(np.delete(column.numbers, rows), own - np.searchsorted(rows, own), column.cells[kept])


def _short_rows(channels: list[Channel], text: _Lines, dialect: Dialect, lines: np.ndarray) -> dict[int, str]:
    """What is wrong with each row that lacks cells. `lines` count from the first of the data."""
    filled = [at for at, one in enumerate(channels) if not one.is_clock and np.count_nonzero(~np.isnan(one.values)) > 1]
    if not filled or not np.isnan(channels[filled[-1]].values).any():
        return {}
    counts = text.cell_counts(dialect)[lines]
    return {
        row: f"has {counts[row]} of {filled[-1] + 1} cells" for row in np.flatnonzero(counts <= filled[-1]).tolist()
    }


def _join_date_and_time(columns: list[Column], stamps: list[int]) -> None:
    date, time = (columns[at] for at in stamps[:2])
    if len(date.cells) == len(time.cells) > 0 and ":" not in str(date.cells[0]) and ":" in str(time.cells[0]):
        both = pd.Series(date.cells, dtype=object).str.strip() + " " + pd.Series(time.cells, dtype=object)
        columns[stamps[1]] = time._replace(cells=both.to_numpy(object))
        columns[stamps[0]] = Column(date.numbers, date.rows[:0], date.cells[:0])


def read_columns(body: bytes, dialect: Dialect, layout: Layout) -> Group:
    """`body` has the lines of data and no line end after the last."""
    text, width = _Lines(body), len(layout.labels)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        columns = _parsed(body, dialect, width, layout)
    count, first = len(columns[0].numbers), columns[0]
    empty, overlong = np.flatnonzero(np.isnan(first.numbers)), first.cells == _BROKEN
    first.cells[overlong] = np.nan
    for column in columns:
        empty = empty[_is_missing(column, empty)]
    by_line = not empty.size or len(text.starts) - 1 == count
    # A row that spells out its missing values is a sample.
    nothing = f"\r\n\t {dialect.separator}" + '"' * (width > 1)
    blank = np.array([row for row in empty.tolist() if not by_line or not text[row].strip(nothing)], int)
    lines, notes = layout.first + np.delete(np.arange(count), blank), []
    columns = [_without(column, blank) for column in columns] if blank.size else columns
    if not len(lines):
        raise NoTableError("The file holds no data.")
    if len(stamps := [column for column, kind in enumerate(layout.kinds) if kind == "stamp"]) > 1:
        _join_date_and_time(columns, stamps)
    channels = [
        _channel((name or f"column {at}", unit), columns[at], at in stamps, dialect, lines)
        for at, (name, unit) in enumerate(layout.labels)
    ]
    broken = {
        int(np.searchsorted(lines, line)): f"Line {line} does not split into the {width} columns of the other rows."
        for line in layout.first + first.rows[overlong]
    }
    short = _short_rows(channels, text, dialect, lines - layout.first) if by_line else {}
    short = {row: f"Line {lines[row]} {lack}" for row, lack in short.items()}
    if dialect.separator == BLANKS:
        advice = "and blanks cannot show which is missing. Write NaN there."
        broken |= {row: f"{lack}, {advice}" for row, lack in short.items()}
    # Comments were blanked with a space. Blank lines between all the rows are only a habit of the writer.
    lost = [row for row in blank[:1000] if by_line and text[row] != " \n"]
    if lost and len(blank) < len(lines) - 1 and all(time_unit(channel) is None for channel in channels):
        notes.append(
            Note(
                f"Line {layout.first + lost[0]} is empty and is skipped. With no time column it "
                "could be a lost sample: "
                "if so, write NaN there.",
                Topic.LOST_SAMPLES,
            )
        )
    return Group(channels, notes=notes, broken=broken, short=short)

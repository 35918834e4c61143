"""From the lines of data to channels. pandas parses; this finds what it would pass over in silence."""

import io
import re
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsysid._messages import counted
from jaxsysid.records.channels import Channel, time_unit
from jaxsysid.records.formats.text.dialect import BLANKS, EITHER_WAY, GROUPED, MISSING, PLAIN, Dialect
from jaxsysid.records.formats.text.layout import Layout
from jaxsysid.records.formats.text.pieces import parse_in_pieces
from jaxsysid.records.formats.text.stamps import stamp_seconds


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


def _parsed(body: bytes, dialect: Dialect, width: int, layout: Layout) -> Any:
    """One row for each line, blank or not, so that a row's line is known."""

    def attempt(text: bytes) -> Any:
        if len(dialect.cells(io.BytesIO(text).readline(2**20).rstrip(b"\n").decode(errors="ignore"))) > width:
            raise pd.errors.ParserError("line 1")
        return pd.read_csv(
            io.BytesIO(text),
            sep=r"\s+" if dialect.separator == BLANKS else dialect.separator,
            decimal=dialect.decimal,
            names=range(width),
            dtype={column: str for column, kind in enumerate(layout.kinds) if kind == "stamp"},
            skipinitialspace=True,
            skip_blank_lines=False,
            na_values=(*MISSING, "\t"),
            keep_default_na=False,
            low_memory=False,
        )

    try:
        try:
            return parse_in_pieces(attempt, body)
        except pd.errors.ParserError:
            return attempt(re.sub(rb"(?m)[ %b]+\r?$" % re.escape(dialect.separator).encode(), b"", body))
    except pd.errors.ParserError as error:
        line = re.search(r"line (\d+)", str(error))
        where = f"Line {layout.first + int(line[1]) - 1}" if line else "A line with an open quote"
        raise ValueError(f"{where} does not split into the {width} columns of the other rows.") from None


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


def _channel(label: tuple[str, str], cells: Any, is_stamp: bool, dialect: Dialect, lines: np.ndarray) -> Channel:
    if cells.dtype.kind in "iuf":
        return Channel(*label, cells.to_numpy(float))
    if is_stamp and (seconds := stamp_seconds(cells)) is not None:
        wrong = np.flatnonzero(np.isnan(seconds) & cells.notna())
        fault = f"holds {cells.iloc[wrong[0]]!r:.40} on line {lines[wrong[0]]}, not a time" if wrong.size else ""
        return Channel(label[0], "s", seconds, fault, is_clock=True)
    # Remarks and flags repeat, so each different cell is judged once.
    codes, distinct = pd.factorize(cells)
    written = pd.Series(distinct, dtype=object).astype(str).str.strip()
    written = written.where(~written.isin(MISSING))
    values, advice = _numbers(written, dialect)
    wrong = np.flatnonzero(np.append(np.isnan(values) & written.notna(), False)[codes])
    fault = (
        f"holds {written[codes[wrong[0]]]!r:.40} on line {lines[wrong[0]]}, not a number{advice}" if wrong.size else ""
    )
    return Channel(*label, np.append(values, np.nan)[codes], fault)


def _short_rows(table: Any, text: _Lines, dialect: Dialect, lines: np.ndarray, first: int) -> str:
    """The warning for rows that lack cells. Between blanks there is no telling which cell it was."""
    filled = [column for column in table if table[column].dtype.kind in "iuf" and table[column].count() > 1]
    if not filled or not table[filled[-1]].hasnans:
        return ""
    counts = text.cell_counts(dialect)[lines - first]
    short = np.flatnonzero(counts <= filled[-1])
    if not short.size:
        return ""
    found = f"Line {lines[short[0]]} has {counts[short[0]]} of {filled[-1] + 1} cells"
    if dialect.separator == BLANKS:
        raise ValueError(f"{found}, and blanks cannot show which is missing. Write NaN there.")
    return f"{found}; the rest count as missing ({counted(short.size, 'such line')})."


def read_columns(body: bytes, dialect: Dialect, layout: Layout) -> tuple[list[Channel], list[str]]:
    """`body` has the lines of data and no line end after the last."""
    text = _Lines(body)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = _parsed(body, dialect, len(layout.labels), layout)
    empty = np.flatnonzero(table[0].isna())
    empty = empty[table.iloc[empty].isna().all(axis=1)]
    lines, notes = layout.first + np.arange(len(table)), []
    by_line = not empty.size or len(text.starts) - 1 == len(table)
    # A row that spells out its missing values is a sample.
    nothing = f"\r\n\t {dialect.separator}" + '"' * (len(layout.labels) > 1)
    blank = np.array([row for row in empty if not by_line or not text[row].strip(nothing)], int)
    if blank.size:
        table, lines = table.drop(index=blank).reset_index(drop=True), np.delete(lines, blank)
    if not len(table):
        raise ValueError("The file holds no data.")
    if by_line:
        notes += filter(None, [_short_rows(table, text, dialect, lines, layout.first)])
    stamps = [column for column, kind in enumerate(layout.kinds) if kind == "stamp"]
    if len(stamps) > 1 and ":" not in str(table[stamps[0]].iloc[0]) and ":" in str(table[stamps[1]].iloc[0]):
        table[stamps[1]] = table[stamps[0]].str.strip() + " " + table[stamps[1]]
        table[stamps[0]] = np.nan
    channels = [
        _channel((name or f"column {column}", unit), table[column], column in stamps, dialect, lines)
        for column, (name, unit) in enumerate(layout.labels)
    ]
    # Comments were blanked with a space. Blank lines between all the rows are only a habit of the writer.
    lost = [row for row in blank[:1000] if by_line and text[row] != " \n"]
    if lost and len(blank) < len(table) - 1 and all(time_unit(channel) is None for channel in channels):
        notes.append(
            f"Line {layout.first + lost[0]} is empty and is skipped. With no time column it could be a lost sample: "
            "if so, write NaN there."
        )
    return channels, notes

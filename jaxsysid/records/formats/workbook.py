"""Excel workbooks. Each sheet becomes text, so that titles, units and dates are found as they are there."""

import csv
import datetime
import io
from pathlib import Path
from typing import Any

import openpyxl

from jaxsysid.records.channels import Group
from jaxsysid.records.formats.failures import parsing
from jaxsysid.records.formats.text.decoding import as_utf8
from jaxsysid.records.formats.text.dialect import TextOptions
from jaxsysid.records.formats.text.table import read_table
from jaxsysid.records.limits import check_archive, check_unpacked


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="microseconds")
    return "" if value is None else " ".join(str(int(value) if isinstance(value, bool) else value).split())


def _sheet_text(sheet: Any) -> bytes:
    # The stated size may be stale, or the whole grid.
    sheet.reset_dimensions()
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        check_unpacked(64 * (cells := cells + len(row) + 1))
        rows.append([_as_text(value) for value in row])
    width = max((index + 1 for row in rows for index, cell in enumerate(row) if cell), default=0)
    check_unpacked(8 * width * len(rows))
    text = io.StringIO()
    # An empty row has no cells, so that it stays a blank line.
    padded = ((row + [""] * width)[: width * any(row)] for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    return as_utf8(text.getvalue().encode())[0]


def read(path: Path, options: TextOptions) -> list[Group]:
    with parsing("an xlsx workbook"), path.open("rb") as file:
        check_archive(path)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: _sheet_text(sheet) for sheet in book.worksheets}
    groups, failures = [], []
    for name, text in sheets.items():
        try:
            groups.append(read_table(text, TextOptions("\t", options.decimal), name))
        except ValueError as error:
            failures.append(f"The sheet {name!r}: {error}")
    if not groups:
        raise ValueError(next(iter(failures), "The workbook has no sheet."))
    groups[0].notes.extend(text for text in failures if "no data" not in text and "no rows of numbers" not in text)
    # A cover sheet with a few numbers on it is not the main one.
    return sorted(groups, key=lambda group: 10 * len(group) < max(map(len, groups)))

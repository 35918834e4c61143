"""Columns of dates and times of day, as seconds since the first."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsysid.records.formats.text.dialect import DATE, STAMP


def _formats(example: str) -> list[str]:
    """Every order of day, month and year that the example may have."""
    date, between, rest = re.findall(rf"({DATE})(T|,? +|_)(.*)", example)[0]
    first, mark, second, other_mark, third = re.split(r"([-/. ])", date)
    month, year = "%b" if second.isalpha() else "%m", "%Y" if len(third) == 4 else "%y"
    orders = (
        [("%Y", "%m", "%d")] if len(first) == 4 else [("%d", month, year), (month, "%d", year), (year, month, "%d")]
    )
    noon = re.search(r" ?(?=[AaPp][Mm])", rest)
    zone = re.search(r" ?(?=Z|UTC|[-+]\d)", rest)
    clock = ("%I" if noon else "%H") + ":%M:%S.%f" + (f"{noon[0]}%p" if noon else "")
    clock += zone[0] + ("UTC" if "UTC" in rest else "%z") if zone else ""
    return [f"{a}{mark}{b}{other_mark}{c}{between}{clock}" for a, b, c in orders]


def _since_first(dates: Any) -> np.ndarray:
    known = dates.dropna()
    return (dates - known.iloc[0]).dt.total_seconds().to_numpy(float) if len(known) else np.full(len(dates), np.nan)


def _dated(cells: Any, example: str) -> np.ndarray:
    if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?$", example):
        seconds = _since_first(pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce"))
        if np.isnan(seconds).sum() == cells.isna().sum():
            return seconds
    # Some writers leave out seconds and fractions that are zero.
    cells = cells.str.replace(r"(?<=[T _])(\d+:\d\d)(?![:\d])", r"\1:00", regex=True)
    cells = cells.str.replace(r"(:\d\d:\d\d)(?:[.,](\d+))?", lambda found: f"{found[1]}.{found[2] or 0}", regex=True)
    readings = [_since_first(pd.to_datetime(cells, format=one, utc=True, errors="coerce")) for one in _formats(example)]
    # Only differences matter. The order of day and month changes those only at midnight, and by a month.
    return min(readings, key=lambda seconds: (np.isnan(seconds).sum(), np.nansum(np.abs(np.diff(seconds)))))


def _of_day(cells: Any, example: str) -> np.ndarray:
    parts = cells.str.extract(r"^(?:(\d+) days? )?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?) ?([AaPp])?")
    days, hours, minutes = (parts[index].astype(float).to_numpy() for index in range(3))
    hours, half = np.nan_to_num(hours), parts[4].str.lower().fillna("").to_numpy(str)
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "p"))
    seconds = parts[3].str.replace(",", ".").astype(float).to_numpy()
    seconds = seconds + 60 * (minutes + 60 * (hours + 24 * np.nan_to_num(days)))
    turn = 86400 if example.count(":") > 1 else 3600
    seconds += turn * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -turn / 2)
    return np.round(seconds - seconds[np.argmax(np.isfinite(seconds))], 9)


def stamp_seconds(cells: Any) -> np.ndarray | None:
    """NaN where a cell cannot be read. None for dates with no time of day."""
    known = (cell.strip() for cell in cells.dropna().iloc[:50])
    example = next((cell for cell in known if STAMP.fullmatch(cell) and ":" in cell), None)
    if example is None:
        return None
    if cells.dropna().iloc[:50].str.endswith(" ").any():
        cells = cells.str.strip()
    return _dated(cells, example) if re.match(DATE, example) else _of_day(cells, example)

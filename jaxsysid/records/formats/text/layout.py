"""Which lines of a text file are titles, names, units, data and footer."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from jaxsysid._notes import Note, Topic
from jaxsysid.records.channels import is_time_name
from jaxsysid.records.formats.failures import NoTableError
from jaxsysid.records.formats.text import labels
from jaxsysid.records.formats.text.dialect import BLANKS, DATE, MISSING, STAMP, TIME_OF_DAY, Dialect

# A spreadsheet's error, such as #DIV/0!, starts a row of data and not a comment.
_ERROR = r"#(?:N/A\b|[A-Z/0]+[!?]|#+(?=[,;\t]))"
_STEADY_RUN = 12


class Line(NamedTuple):
    number: int
    text: str


class Layout(NamedTuple):
    first: int
    """The number of the first line of data."""
    labels: list[tuple[str, str]]
    """Each column's name and unit; empty if it has none."""
    kinds: list[str]
    """Each column's: "number", "stamp" or "other"."""
    titles: list[str]
    """The lines above the data."""
    notes: list[str]
    names_line: str = ""
    counts_rows: bool = False
    """Whether the first column only numbers the rows, and has no name."""


def comment_pattern(separator: str) -> str:
    semicolon = r";(?=[^;\n]*[^\W\deE][^;\n]*$)(?! *(?i:nan|na|null)\b)" if separator == ";" else ";"
    return rf"[ \t]*\"?(?:%|//|!|{semicolon}|(?!{_ERROR})#)"


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


def column_kinds(rows: list[list[str]], dialect: Dialect) -> list[str]:
    """From the rows that have the usual number of cells."""
    rows = [row for row in rows if any(map(dialect.is_value, row))]
    late = rows[len(rows) // 2 :]
    if not late:
        raise NoTableError("Found no rows of numbers. Separate the columns with commas, semicolons or tabs.")
    width = max(Counter(map(len, late)).items(), key=lambda pair: pair[::-1])[0]
    kinds = []
    for column in zip(*(row for row in late if len(row) == width), strict=True):
        cells = [cell for cell in column if cell not in MISSING]
        shares = {"number": sum(map(dialect.is_number, cells)), "stamp": sum(bool(STAMP.fullmatch(c)) for c in cells)}
        kinds.append(next((kind for kind, count in shares.items() if count and 2 * count >= len(cells)), "other"))
    return kinds


def is_data(row: list[str], kinds: list[str], dialect: Dialect) -> bool:
    """The first column of values decides, since channels may be named by number, as in "x-axis,1"."""
    columns = [index for index, kind in enumerate(kinds) if kind != "other"]
    cells = [row[index] for index in columns if index < len(row)]
    if len(cells) < len(columns) or not any(row):
        return False
    words = [
        dialect.is_text(cell) and not re.match(_ERROR, cell) and not re.match(r"[-+]?[.,]?\d", cell) for cell in cells
    ]
    return not words[0] and 2 * sum(words) <= len(words) and (any(cells) or len(row) == 1)


def _label_cells(line: Line, dialect: Dialect, width: int) -> list[str]:
    text = re.sub(r"^\s*(?:[#%!]+|//)\s*" if dialect.separator == ";" else r"^\s*(?:[#%!;]+|//) *", "", line.text)
    # A lone mark in the first cell names a column.
    cells = dialect.cells(line.text if re.match(r"[#%][,;\t]", line.text) and dialect.separator != BLANKS else text)
    cells = labels.without_lead(cells, width)
    if dialect.separator != BLANKS or len(cells) == width:
        return cells
    glued = re.findall(r"\S+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?", text)
    return next((row for row in (glued, re.split(r"\s{2,}|\t", text.strip())) if len(row) == width), cells)


def find_layout(head: list[Line], later: list[str], dialect: Dialect) -> Layout:
    """`head` are the first lines that are not blank, and `later` a sample of the rest."""
    comment = re.compile(comment_pattern(dialect.separator))
    rows = {line: dialect.cells(line.text) for line in head if not comment.match(line.text)}
    kinds = column_kinds([*rows.values(), *(dialect.cells(text) for text in later if not comment.match(text))], dialect)
    valued = [index for index, kind in enumerate(kinds) if kind != "other"]
    data = [line for line, row in rows.items() if valued and is_data(row, kinds, dialect)]
    if not data:
        raise NoTableError(f"Found no rows of numbers in the first {len(head)} lines.")
    # With blanks between the columns, a date and a time of day are two cells under one name.
    split_stamp = dialect.separator == BLANKS and bool(re.match(rf"\s*{DATE}\s+{TIME_OF_DAY}\s", data[-1].text))

    def labels_of(line: Line) -> list[str] | None:
        cells = _label_cells(line, dialect, len(kinds))
        if split_stamp and len(short := _label_cells(line, dialect, len(kinds) - 1)) == len(kinds) - 1:
            cells = ["", *short]
        fits = len(cells) > valued[-1] and (dialect.separator != BLANKS or len(cells) <= len(kinds) + 1)
        wordy = any(re.search(r"[^\W\d]|[%°]", cell) and dialect.is_text(cell) for cell in cells)
        return cells if fits and wordy and (2 * sum(map(bool, cells)) > len(valued) or labels.is_units(cells)) else None

    # Titles may look like data, so the data starts under the last names that come before a steady run of it.
    first, notes = data[0], []
    for line in (line for line in rows if data[0].number < line.number < data[:_STEADY_RUN][-1].number):
        cells = labels_of(line)
        if (
            line not in data
            and cells
            and len(kinds) > 1
            and all(map(dialect.is_text, _trimmed(cells)[-1:] + cells[:1]))
        ):
            named = any(labels_of(one) for one in head if one.number < data[0].number)
            if (any(map(is_time_name, cells)) and not any(map(is_time_name, rows.get(head[0], [])))) or not named:
                first = next(one for one in data if one.number > line.number)
    if first != data[0]:
        notes.append(
            Note(f"Line {data[0].number} looks like data, but it stands above the names and is left out.", Topic.NAMES)
        )
    above = [line for line in head if line.number < first.number and re.search(r"\w|%", line.text)]
    # Under a row of names, a row that is mostly numbers is data with a bad cell.
    while len(above) > 1 and above[-1] in rows and _is_spoilt_data(rows[above[-1]], labels_of(above[-2]), dialect):
        first = above.pop()
    names, units = labels.names_and_units(_label_block(above, rows, labels_of))
    naming = next((line for line in reversed(above) if names and labels_of(line) == names), None)
    table, counts_rows = [rows[line] for line in data if line.number >= first.number], False
    if not names and above and dialect.separator == ",":
        _check_commas(above[-1], rows.get(above[-1], []), table, len(valued))
    if naming and labels.has_spare_names(names, max(map(len, (*table, *map(dialect.cells, later))))):
        notes.append(labels.mismatch(naming.number, len(_trimmed(names)), len(kinds)))
        names, units = [], []
    elif naming and dialect.separator == BLANKS and not units and labels.reads_as_title(names):
        notes.append(
            Note(
                f"Line {naming.number} is taken as names, but reads like a title. If it is one: {labels.BY_NUMBER}",
                Topic.NAMES,
            )
        )
    elif not names and (fewer := _too_few_names(above, dialect, valued[-1] + 1)):
        naming, cells = fewer
        # R writes no name over the numbers of the rows.
        if counts_rows := len(cells) == valued[-1] and _counts_up([row[0] for row in table]):
            names = ["", *cells]
        else:
            notes.append(labels.mismatch(naming.number, len(cells), valued[-1] + 1))
    if not names and len(kinds) > 2 and rows[first] in [[str(n + k) for n in range(len(kinds))] for k in (0, 1)]:
        notes.append(f"Line {first.number} is taken as data. If it numbers the columns, start the option rows at 1.")
    width = max(len(kinds), len(_trimmed(names)))
    titles, names_line = (
        [line.text for line in head if line.number < first.number],
        naming.text.strip() if naming else "",
    )
    return Layout(first.number, labels.labels(names, units, width), kinds, titles, notes, names_line, counts_rows)


def _too_few_names(above: list[Line], dialect: Dialect, width: int) -> tuple[Line, list[str]] | None:
    """The last line of words, if it is one short of the columns or has a name for time among several."""
    cells = _trimmed(_label_cells(above[-1], dialect, width)) if above else []
    are_names = bool(cells) and all(dialect.is_text(cell) and not re.search("[:=]", cell) for cell in cells)
    is_near = len(cells) == width - 1 > 1 or (len(cells) > 1 and any(map(is_time_name, cells)))
    return (above[-1], cells) if are_names and is_near else None


def _counts_up(cells: list[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 12]
    return len(numbers) == len(cells) > 2 and numbers == list(range(numbers[0], numbers[0] + len(cells)))


def _is_spoilt_data(row: list[str], names: list[str] | None, dialect: Dialect) -> bool:
    numbers = [cell for cell in row if dialect.is_number(cell)]
    if not names or not numbers or any(map(dialect.is_value, names)) or any(map(is_time_name, row)):
        return False
    # A short row is data too; but numbers that count up name the channels.
    return len(row) <= len(names) and not (len(row) == len(names) and all(cell.isdecimal() for cell in numbers))


def _label_block(
    above: list[Line], rows: dict[Line, list[str]], labels_of: Callable[[Line], list[str] | None]
) -> list[list[str]]:
    """The full rows of labels nearest to the data. Comments count only if there are no others."""
    for candidates in ([line for line in above if line in rows], above):
        labelled = [labels_of(line) for line in candidates[-6:]]
        while labelled and labelled[-1] is None:
            labelled.pop()
        block: list[list[str]] = []
        while labelled and (cells := labelled.pop()) is not None:
            block.insert(0, cells)
        if block and (len(block) > 1 or not labels.is_units(block[0]) or candidates is above):
            return block
    return []


def _check_commas(line: Line, names: list[str], rows: list[list[str]], columns: int) -> None:
    if 1 < len(names) < columns and not any("." in cell for row in rows for cell in row):
        raise ValueError(
            f"Line {line.number} has {len(names)} names, but the rows have {columns} cells: the comma seems to be both "
            "the separator and the decimal mark. Save the file again with semicolons or tabs."
        )

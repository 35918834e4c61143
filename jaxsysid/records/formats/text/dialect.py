"""The separator and the decimal mark, found from a sample of the rows."""

import csv
import re
from dataclasses import dataclass
from typing import NamedTuple

MISSING = ("", "nan", "NaN", "NAN", "Nan", "-nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "<NA>")
BLANKS = " "
# The comma comes late because it has two uses.
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_SPELT_OUT = {"tab": "\t", "\\t": "\t", "space": BLANKS, "comma": ",", "semicolon": ";"}
DATE = r"(?:\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/. ](?:\d{1,2}|[A-Za-z]{3})[-/. ]\d{2}(?:\d\d)?)"
TIME_OF_DAY = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?"
STAMP = re.compile(rf"{DATE}(?:(?:T|,? +|_){TIME_OF_DAY})?|(?:\d+ days? )?{TIME_OF_DAY}")
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
PLAIN = {mark: rf"[-+]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}|[Ii]nf|INF)" for mark in ".,"}
GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+(?:[{mark}]\d+)?" for mark, other in (".,", ",.")}
_NUMBER = {mark: re.compile(f"{PLAIN[mark]}|{GROUPED[mark]}") for mark in ".,"}
EITHER_WAY = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_ONE_WITH_A_COMMA = re.compile(rf"[-+]?\d+(?:,\d+)?{_EXPONENT}")


@dataclass(frozen=True)
class TextOptions:
    """What the user has settled."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "separator", _SPELT_OUT.get(str(self.separator), self.separator))
        separator = self.separator
        if separator is not None and not (isinstance(separator, str) and len(separator.encode()) == 1):
            raise ValueError(f"separator must be one character, 'tab' or 'space'; received {separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; received {self.decimal!r}.")


class Dialect(NamedTuple):
    separator: str
    decimal: str
    is_stated: bool = False
    """Whether the decimal mark is known, and not inferred."""

    def cells(self, line: str) -> list[str]:
        line = " ".join(line.split()) if self.separator == BLANKS else line.rstrip("\r")
        try:
            row = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), [])
        except csv.Error:
            raise ValueError("This is not a text table.") from None
        return [cell.strip() for cell in row]

    def is_number(self, cell: str) -> bool:
        return _NUMBER[self.decimal].fullmatch(cell) is not None and not cell.endswith(",")

    def is_value(self, cell: str) -> bool:
        return self.is_number(cell) or STAMP.fullmatch(cell) is not None

    def is_text(self, cell: str) -> bool:
        return cell not in MISSING and not self.is_value(cell)


def _unexplained(dialect: Dialect, rows: list[list[str]]) -> list[int]:
    """For each row, the characters that are in no number."""
    return [sum(len(cell.replace(" ", "")) for cell in row if dialect.is_text(cell)) for row in rows]


def _separator(body: list[str], marks: str) -> str:
    def badness(separator: str) -> tuple[int, bool]:
        rows = [Dialect(separator, ".").cells(line) for line in body]
        # Titles and footers must not tip the choice, so the worst rows do not count.
        most = len(rows) * 3 // 5 + 1
        loss = min(sum(sorted(_unexplained(Dialect(separator, mark), rows))[:most]) for mark in marks)
        return loss, 2 * sum(len(row) > 1 for row in rows) < len(rows)

    return min(_SEPARATORS, key=badness)


def _is_one_column(lines: list[str], options: TextOptions) -> bool:
    """Lines such as `3,14` may be two whole numbers, or one number."""
    matches = [line.strip() for line in lines if _ONE_WITH_A_COMMA.fullmatch(line.strip())]
    paired = [line for line in matches if "," in line]
    others = [line for line in lines if re.match(r'\s*"?[-+.,\d]', line) and line.strip() not in matches]
    if not paired or len(others) > len(matches) // 4 or options.decimal == ".":
        return False
    if options.decimal == "," or any(re.search(r"^-0,|,0\d", line) for line in paired):
        return True
    above = lines[: [line.strip() for line in lines].index(paired[0])]
    labels = [line for line in above if line.strip() not in matches]
    if not labels:
        raise ValueError(
            f"A line such as {paired[0]!r} may be two columns, or one with a decimal comma. Set the option decimal "
            "to '.' or ','."
        )
    return "," not in labels[-1]


def find_dialect(lines: list[str], options: TextOptions) -> Dialect:
    """`lines` are from the start, the middle and the end of the file, with no blank ones."""
    if options.separator is None and _is_one_column(lines, options):
        return Dialect(";", ",", True)
    separator = options.separator or _separator(lines[len(lines) // 2 :], options.decimal or ".,")
    if options.decimal:
        return Dialect(separator, options.decimal, True)
    point, comma = Dialect(separator, "."), Dialect(separator, ",")
    rows = [point.cells(line) for line in lines]
    rows = [row for row in rows if 2 * sum(point.is_value(c) or comma.is_value(c) for c in row) >= len(row) - 1]
    by_point, by_comma = (sum(_unexplained(dialect, rows)) for dialect in (point, comma))
    doubtful = [cell for row in rows for cell in row if re.fullmatch(EITHER_WAY, cell)]
    if by_point == by_comma and any("," in cell or separator == ";" for cell in doubtful):
        raise ValueError(
            f"In {doubtful[0]!r} the mark may start the decimals or group the thousands, and no other number tells. "
            "Set the option decimal to '.' or ','."
        )
    return comma if by_comma < by_point else point

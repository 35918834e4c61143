"""From the rows of words above a table to each column's name and unit. Names are never shifted to fit."""

import re

from jaxsysid._messages import counted
from jaxsysid._notes import Note, Topic
from jaxsysid.records.channels import SECONDS, is_time_name, name_and_unit
from jaxsysid.records.formats.text.dialect import STAMP

_BASE = (
    r"(?:[kKMGmcuµμn]?(?:N|m|g|V|A|Pa|s|sec|Hz|rad|W|ε|strain|Nm)|G|gal|in|ft|lbf?|kips?|psi|bar|deg|°C?|%|rpm|dB|EU"
    r"|[Vv]olts?|[Nn]ewtons?|counts?|LSB)(?:\^?-?[23]|[²³])?"
)
_UNIT = re.compile(rf"{_BASE}(?:[/*·. ]{_BASE})*|[-1]|\(.*\)|\[.*\]")
_LEAD = re.compile(r"(?i).*[:=]|headers?|col(?:umn)?s|names|fields|labels|variables|units")
_SELDOM_FILLED = re.compile(
    r"(?i)(?:comment|remark|note|event|marker|mark|flag|annotation|message|label|tag|fs|ts|dt)s?\b.*"
)
_OF_A_TITLE = re.compile(
    r"(?i)histor(?:y|ies)|results?|series|file|log|test|of|for|from|the|with|and|record(?:ing)?|measurements?"
)
BY_NUMBER = "Choose channels by their column numbers, and the time with the option time."


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell)) or cell.casefold() in SECONDS


def is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    return 2 * sum(map(_is_unit, cells)) >= len(cells) and not any(map(is_time_name, cells))


def without_lead(cells: list[str], width: int) -> list[str]:
    """Without a first word such as `Columns:`, where that leaves one for each column or the time first."""
    leads = len(cells) == width + 1 or (len(cells) > 2 and is_time_name(cells[1]) and cells[0].casefold() == "headers")
    return cells[1:] if leads and _LEAD.fullmatch(cells[0]) else cells


def _could_be_units(names: list[str], row: list[str]) -> bool:
    """Under a time, with words that are no unit that is known. A remark has a plain word there."""
    under_time = [cell for name, cell in zip(names, row, strict=False) if is_time_name(name)]
    is_remark = all(cell.isalpha() for cell in under_time) and not any(map(_is_unit, row))
    return not is_remark and not any(map(is_time_name, row))


def names_and_units(block: list[list[str]]) -> tuple[list[str], list[str]]:
    """From the full rows of labels above the data. Between the names and the units there may be others."""
    timed = [at for at, row in enumerate(block) if any(map(is_time_name, row)) and not any(map(STAMP.fullmatch, row))]
    if timed and (below := block[timed[-1] + 1 :]):
        names = block[timed[-1]]
        units = next((row for row in reversed(below) if is_units(row)), None)
        if units or len(below) == 1:
            return names, units or (below[0] if _could_be_units(names, below[0]) else [])
    if len(block) > 1 and is_units(block[-1]):
        return block[-2], block[-1]
    return (block[-1] if block else []), []


def has_spare_names(names: list[str], widest: int) -> bool:
    """Whether there are more than any row has cells. A column for remarks may well be empty throughout."""
    return any(name and not _SELDOM_FILLED.fullmatch(name) for name in names[widest:])


def mismatch(line: int, names: int, columns: int) -> str:
    return Note(
        f"Line {line} has {counted(names, 'name')}, but the rows have {counted(columns, 'column')}. Nothing says which "
        f"goes with which, so the columns are numbered. {BY_NUMBER}",
        Topic.NAMES,
    )


def reads_as_title(names: list[str]) -> bool:
    return all(name.isalpha() for name in names) and any(map(_OF_A_TITLE.fullmatch, names))


def labels(names: list[str], units: list[str], width: int) -> list[tuple[str, str]]:
    found = []
    for name, unit in zip(*((row + [""] * width)[:width] for row in (names, units)), strict=True):
        unit = unit[1:-1].strip() if unit[:1] + unit[-1:] in ("()", "[]") else unit
        unit = "" if unit == "-" else unit
        found.append((name, unit) if unit and name_and_unit(name)[1] != unit else name_and_unit(name))
    return found

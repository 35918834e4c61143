"""Logs of a serial monitor, such as Arduino's: perhaps its clock and an arrow, then a row or `name:value` pairs."""

import re
from collections import Counter

from jaxsysid._messages import counted
from jaxsysid._notes import Note, Topic
from jaxsysid.records.channels import Group
from jaxsysid.records.formats.text.dialect import TextOptions
from jaxsysid.records.formats.text.table import read_labelled, read_table

_STAMPED = re.compile(r"(\d\d:\d\d:\d\d[.:]\d+) -> ?")
_PAIR = re.compile(
    r"([A-Za-z][\w ()\[\]/^]{0,40}?) *[:=] *([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|ovf|inf)"
    r"(?: ?([A-Za-z°%][\w/^°]*)(?= *(?:[,;\t|]|$)))?[ ,;\t|]*"
)
_SAMPLED_LINES = 200


def _split(line: str) -> tuple[str, str]:
    found = _STAMPED.match(line)
    return (re.sub(r":(\d{3})$", r".\1", found[1]), line[found.end() :].strip()) if found else ("", line.strip())


def _pairs(text: str) -> list[tuple[str, str, str]]:
    """None unless they are the whole line."""
    found, at = [], 0
    while at < len(text) and (pair := _PAIR.match(text, at)):
        found.append(pair.groups(""))
        at = pair.end()
    return found if at == len(text) else []


def _named(lines: list[tuple[str, str]], names: tuple[str, ...], units: list[str]) -> Group:
    rows, skipped, has_clock = [], [], any(stamp for stamp, _ in lines)
    for number, (stamp, text) in enumerate(lines, 1):
        pairs = _pairs(text)
        is_row = tuple(name for name, *_ in pairs) == names and bool(stamp) == has_clock
        rows.append(",".join([stamp] * has_clock + [value for _, value, _ in pairs]) if is_row else "#")
        skipped += [number] * (not is_row and bool(text) and any(row != "#" for row in rows[-50:]))
    labels = ["clock"] * has_clock + list(names), [""] * has_clock + units
    group = read_labelled("\n".join(rows).encode(), 0, *labels, TextOptions(",", "."))
    if skipped:
        group.notes.append(
            Note(
                f"Line {skipped[0]} lacks the names of the others, and is left out "
                f"({counted(len(skipped), 'such line')}).",
                Topic.SKIPPED_LINES,
            )
        )
    return group


def read(raw: bytes, options: TextOptions) -> Group | None:
    head = [_split(line) for line in raw[:65536].decode(errors="ignore").split("\n")[:_SAMPLED_LINES] if line.strip()]
    layouts = Counter(tuple((name, unit) for name, _, unit in _pairs(text[:1000])) for _, text in head)
    usual, count = next(iter(layouts.most_common(1)), ((), 0))
    is_named = bool(usual) and 2 * count > len(head) > 2
    if not is_named and 2 * sum(bool(stamp) for stamp, _ in head) <= len(head):
        return None
    lines = list(map(_split, raw.decode().split("\n")))
    if is_named:
        return _named(lines, tuple(name for name, _ in usual), [unit for _, unit in usual])
    middle = head[len(head) // 2][1]
    mark = options.separator or next((mark for mark in "\t;, " if mark in middle), ",")
    # Over a line of names, the clock is named too.
    rows = [f"{stamp if re.match(r'[-+.0-9]', text) else 'clock'}{mark}{text}" * bool(text) for stamp, text in lines]
    return read_table("\n".join(rows).encode(), TextOptions(mark, options.decimal))

"""Wording that error messages share."""

import difflib
import importlib
from collections.abc import Iterable
from numbers import Integral
from typing import Any


def listing(names: Iterable[object], most: int = 30) -> str:
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def nearest(name: object, valid: Iterable[str]) -> str | None:
    """The one that the user may have meant."""
    by_folded = {choice.casefold(): choice for choice in valid}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return by_folded[close[0]] if close else None


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> ValueError:
    """The error for a name that does not exist, with the nearest one that does."""
    choices = {choice.casefold(): choice for choice in valid}.values()
    hint = "" if (meant := nearest(name, choices)) is None else f" Did you mean {meant!r}?"
    return ValueError(f"Unknown {kind} {name!r}.{hint} The choices are: {listing(choices)}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; received {value!r}.")


def counted(count: int, noun: str, plural: str = "s") -> str:
    return f"{count} {noun}{plural * (count != 1)}"


def optional(module: str, purpose: str) -> Any:
    """Import a library that belongs to an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise ImportError(f"{purpose} needs a further library. Install it with: pip install {library}") from None


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table: the first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]

"""Options and habits that the commands share."""

import contextlib
import json
import math
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON, alone on standard output.")
overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace what an earlier run wrote.")
rows_option = click.option("--rows", metavar="A:B", help="From row A, counted from 0, up to but not including row B.")


def together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def as_flags(message: str) -> str:
    """A reader's message names its options as Python and job files spell them."""
    return re.sub(r"\b([Tt]he option) (\w+)", lambda found: f"{found[1]} --{found[2].replace('_', '-')}", message)


@contextlib.contextmanager
def working(wording: Callable[[str], str] = str) -> Iterator[None]:
    """Keep standard output for the answer, and turn a mistake into one message and exit status 2."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        click.echo(f"Error: {wording(str(error) or 'There is not enough memory.')}", err=True)
        sys.exit(2)


def pair(text: str | None, kind: type, option: str) -> list[Any] | None:
    try:
        first, second = map(kind, (text or "0:0").split(":"))
    except ValueError:
        raise ValueError(f"{option} takes two numbers with a colon between them; received {text!r}.") from None
    return None if text is None else [first, second]


def _known(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _known(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_known, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(answer: Any) -> None:
    """JSON has no NaN, so a number that is not known is null."""
    click.echo(json.dumps(_known(answer), indent=2))


def show(result: Any, as_json: bool, truth: dict[str, float] | None = None) -> None:
    from jaxsysid.reports.kinds import presented

    if as_json:
        print_json(presented(result).json() | ({"truth": truth} if truth else {}))
    else:
        click.echo(presented(result).text(truth))


def warn(notes: list[str]) -> None:
    for note in notes:
        click.echo(f"Warning: {note}", err=True)

"""Parse a long table in pieces, on every core."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxsysid.compiler.platform import cores

_PIECE_BYTES = 2**21


class Column(NamedTuple):
    numbers: np.ndarray
    """NaN in the pieces that hold any text."""
    rows: np.ndarray
    """Those of these pieces."""
    cells: np.ndarray
    """As they are written in those rows; NaN where they are missing."""


def _joined(parts: list[Any]) -> Column:
    starts, is_text = np.cumsum([0, *map(len, parts)]), [part.dtype.kind not in "iuf" for part in parts]
    numbers = [
        np.full(len(part), np.nan) if text else part.to_numpy(float) for part, text in zip(parts, is_text, strict=True)
    ]
    rows = [np.arange(*starts[at : at + 2]) for at in np.flatnonzero(is_text)]
    cells = [parts[at].to_numpy(object, na_value=np.nan) for at in np.flatnonzero(is_text)]
    return Column(
        np.concatenate(numbers), np.concatenate([starts[:0], *rows]), np.concatenate([np.zeros(0, object), *cells])
    )


def parse_in_pieces(parse: Callable[[bytes], Any], body: bytes) -> list[Column]:
    """The columns of `parse(body)`. A word spoils only its own piece, so the rest stays fast."""
    cuts = {body.find(b"\n", at) + 1 for at in range(_PIECE_BYTES, len(body) - _PIECE_BYTES // 2, _PIECE_BYTES)}
    pieces = [body[slice(*span)] for span in itertools.pairwise(sorted({0, *cuts, len(body)}))]
    # A quoted cell may hold a line end.
    if len(pieces) < 2 or any(b'"' in piece and piece.count(b'"') % 2 for piece in pieces):
        tables = [parse(body)]
    else:
        with ThreadPoolExecutor(cores()) as threads:
            tables = list(threads.map(parse, pieces))
    return [_joined([table[name] for table in tables]) for name in tables[0]]

"""Parse a long table of plain numbers in pieces, on every core."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from jaxsysid.numerics.platform import cores

_PIECE_BYTES = 2**21


def parse_in_pieces(parse: Callable[[bytes], Any], body: bytes) -> Any:
    """What `parse(body)` gives. Anything irregular is left to that call, so that its lines and types are right."""
    # A quoted cell may hold a line end.
    if len(body) < 2 * _PIECE_BYTES or b'"' in body:
        return parse(body)
    cuts = {body.find(b"\n", at) + 1 for at in range(_PIECE_BYTES, len(body), _PIECE_BYTES)}

    def columns(span: tuple[int, int]) -> list[np.ndarray]:
        table = parse(body[slice(*span)])
        if any(kind.kind not in "iuf" for kind in table.dtypes):
            raise ValueError
        return [table[name].to_numpy() for name in table]

    try:
        with ThreadPoolExecutor(cores()) as threads:
            pieces = list(threads.map(columns, itertools.pairwise(sorted({0, *cuts, len(body)}))))
    except ValueError:
        return parse(body)
    joined = (np.concatenate(parts, dtype=float) for parts in zip(*pieces, strict=True))
    return pd.DataFrame(dict(enumerate(joined)), copy=False)

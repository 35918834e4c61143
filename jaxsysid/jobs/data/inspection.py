"""How a file is read, for `jaxsysid inspect`."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxsysid._messages import aligned
from jaxsysid.records.channels import Channel
from jaxsysid.records.loading.selection import NO_RATE, ReadOptions, select


def _described(channel: Channel, rows: slice) -> dict[str, Any]:
    values = channel.values[rows]
    numbers = {"first": values[0], "last": values[-1], "peak": np.fmax.reduce(np.abs(values))}
    known = {key: float(value) if np.isfinite(value) else None for key, value in numbers.items()}
    return {"name": channel.name, "unit": channel.unit or None, **known, "missing": int(np.isnan(values).sum())}


def inspect(path: Path, options: ReadOptions) -> dict[str, Any]:
    chosen = select(path, None, None, options, needs_time=False)
    channels = [_described(one, chosen.rows) | {"column": chosen.group.channels.index(one)} for one in chosen.outputs]
    notes = chosen.notes + [f"{path.name}: {NO_RATE}"] * (chosen.timing.dt is None)
    for one in chosen.outputs:
        if (infinite := np.flatnonzero(np.isinf(one.values[chosen.rows]))).size:
            notes.append(f"{path.name}: {one.name!r} is infinite at row {chosen.rows.start + infinite[0]}.")
    samples = chosen.rows.stop - chosen.rows.start
    return {"samples": samples, "dt": chosen.timing.dt, "channels": channels, "warnings": notes}


def as_text(found: dict[str, Any]) -> str:
    dt, keys = found["dt"], ["name", "column", "unit", "first", "last", "peak", "missing"]
    timing = f" every {dt:.9g} s ({1 / dt:.9g} Hz)" if dt else ""
    cells = [
        [f"{x:.6g}" if isinstance(x, float) else "" if x is None else str(x) for x in map(one.get, keys)]
        for one in found["channels"]
    ]
    lines = [f"{found['samples']} samples{timing}", *aligned([keys, *cells])]
    return "\n".join([*lines, *(f"Warning: {text}" for text in found["warnings"])])

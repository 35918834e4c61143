"""A job that follows modes: `kind = "modal"`, with no unknowns."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsysid._messages import check_count
from jaxsysid.estimation.modal.modes import modes
from jaxsysid.estimation.modal.streaming import ModalTracker
from jaxsysid.estimation.results.track import Track
from jaxsysid.jobs.table_checks import NUMBER, checked
from jaxsysid.records.record import Record

_MODEL = {"kind": str, "reference": NUMBER, "band": list, "order": int, "lags": int}
_TRACKER = {
    "kind": str,
    "particles": int,
    "intervals": str,
    **dict.fromkeys(("limit", "confidence", "drift", "bandwidth"), NUMBER),
}


def _reference(blocks: Iterator[Record], seconds: float) -> tuple[Record, Record]:
    """The first seconds, and the rest of the block in which they end."""
    record = next(blocks)
    while record.times[-1] - record.times[0] <= seconds and (block := next(blocks, None)):
        times, outputs = (
            np.concatenate([getattr(one, name) for one in (record, block)]) for name in ("times", "outputs")
        )
        record = Record(outputs=outputs, times=times, output_names=block.output_names, output_units=block.output_units)
    if not record.dt <= seconds < (duration := float(record.times[-1] - record.times[0])):
        raise ValueError(
            f"reference is the steady time at the start, in seconds, of {duration:g} s; received {seconds}."
        )
    return record[: (split := round(seconds / record.dt))], record[split:]


def track_modes(blocks: Iterator[Record], model: dict[str, Any], method: dict[str, Any]) -> Iterator[Track]:
    """The modes come from the first `reference` seconds, and are followed through the rest."""
    model = checked("[model] of the kind modal", model, _MODEL, ("reference",))
    method = checked("[method] for modes", method, {**_TRACKER, "seed": int, "precision": str})
    seed, precision = method.pop("seed", 0), method.pop("precision", "float64")
    check_count("seed", seed, 0)
    tracker = ModalTracker(**{key: value for key, value in method.items() if (key, value) != ("kind", "auto")})
    steady, rest = _reference(blocks, model.pop("reference"))
    found = modes(steady, **{key: value for key, value in model.items() if key != "kind"})
    stream, warnings = tracker.stream(found, key=jax.random.key(seed), precision=precision), found.warnings
    for block in itertools.chain([rest], blocks):
        if tracked := stream._feed(block, True):
            tracked.warnings[:0], warnings = warnings, []
            yield tracked

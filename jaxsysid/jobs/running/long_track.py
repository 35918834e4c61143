"""Gather the tracks of many blocks in bounded memory."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxsysid._notes import first_of_each_kind
from jaxsysid.estimation.results.track import Band, Track

MOST_ROWS = 20_000
_MOST_WARNINGS = 5


def _by_row(change: Callable[..., np.ndarray], first: Track, *others: Track) -> Track:
    """With `change` applied to every array that has a row for each sample."""

    def of(read: Callable[[Track], Any]) -> np.ndarray:
        return change(*map(read, (first, *others)))

    bands = {
        name: Band(**{key: of(lambda one, name=name, key=key: vars(one.bands[name])[key]) for key in vars(band)})
        for name, band in first.bands.items()
    }
    fit = {key: of(lambda one, key=key: vars(one.fit)[key]) for key in ("times", "measured", "predicted", "sd")}
    chances = {name: of(lambda one, name=name: one.probabilities[name]) for name in first.probabilities}
    own = {"bands": bands, "online": bands, "probabilities": chances, "fit": dataclasses.replace(first.fit, **fit)}
    return dataclasses.replace(first, times=fit["times"], **own)


def gathered(tracks: Iterable[Track]) -> Track:
    """Every alarm, and evenly thinned rows that end with the last one."""
    kept, last, every, count, alarms, warnings, digest = None, None, 1, 0, [], [], hashlib.sha256()
    for last in tracks:
        own = _by_row(lambda rows, first=-count % every, every=every: rows[first::every], last)
        kept = own if kept is None else _by_row(lambda *parts: np.concatenate(parts), kept, own)
        while len(kept.times) > MOST_ROWS:
            kept, every = _by_row(lambda rows: rows[::2], kept), 2 * every
        count, alarms = count + len(last.times), alarms + last.alarms
        warnings = first_of_each_kind([*warnings, *last.warnings])[:_MOST_WARNINGS]
        digest.update(last.provenance["records_sha256"].encode())
    if kept is None or last is None:
        raise ValueError("The record ends with its reference, so there is nothing to track.")
    if (count - 1) % every:
        kept = _by_row(lambda rows, final: np.concatenate([rows, final[-1:]]), kept, last)
    method = kept.method + f"; of its {count} rows, this keeps one in {every}" * (every > 1)
    provenance = kept.provenance | {"records_sha256": digest.hexdigest()}
    return dataclasses.replace(kept, alarms=alarms, warnings=warnings, method=method, provenance=provenance)

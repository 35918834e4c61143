"""The samples of an output that a job counts as missing: its spikes, and those at which it clipped."""

import dataclasses
from typing import Any

import numpy as np

from jaxsysid.records import outliers
from jaxsysid.records.record import Record

KEYS = {"spikes": bool, "clipped": (bool, list)}


@dataclasses.dataclass(frozen=True)
class Outliers:
    spikes: bool = False
    clipped: bool | list[Any] = False
    """The low and the high level, as the file has them; or true, to find them."""

    def __post_init__(self) -> None:
        levels = self.clipped
        if isinstance(levels, list) and not (
            len(levels) == 2 and all(type(level) in (int, float) for level in levels) and levels[0] < levels[1]
        ):
            raise ValueError(
                f"clipped is true, or the levels [low, high], which may be -inf or inf; received {levels}."
            )

    def among(self, record: Record) -> np.ndarray:
        """For a record of one output."""
        values = np.asarray(record.outputs)[:, 0]
        if isinstance(self.clipped, list):
            found = (values <= self.clipped[0]) | (values >= self.clipped[1])
        else:
            found = outliers.clipped(record)[:, 0] if self.clipped else np.zeros(len(values), bool)
        if np.all(found | np.isnan(values)) and found.any():
            raise ValueError(
                f"Every sample of {record.output_names[0]!r} is at or beyond the levels {self.clipped}. They are in "
                f"the file's own numbers, which run from {np.nanmin(values):g} to {np.nanmax(values):g}."
            )
        return found | outliers.spikes(record.with_missing(found))[:, 0] if self.spikes else found

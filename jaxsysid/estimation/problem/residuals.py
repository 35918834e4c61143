"""What a filter made of the records at an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsysid.filters import collapse
from jaxsysid.filters.analysis.diagnostics import diagnose_innovations
from jaxsysid.filters.running.loop import Run
from jaxsysid.records.record import Record


class Drive(NamedTuple):
    """A record's inputs."""

    values: Float[np.ndarray, "samples inputs"]
    names: tuple[str, ...]
    units: tuple[str, ...]


@dataclass(frozen=True)
class Fit:
    """The record beside the filter's prediction of each sample from the earlier ones, at the estimate."""

    times: Float[np.ndarray, " samples"]
    measured: Float[np.ndarray, "samples outputs"]
    predicted: Float[np.ndarray, "samples outputs"]
    sd: Float[np.ndarray, "samples outputs"]
    names: tuple[str, ...]
    units: tuple[str, ...]
    simulated: Float[np.ndarray, "samples outputs"] | None = None
    """The free run, as the sensors would have recorded it. A track has none."""
    _drive: Drive | None = None

    def _of_channels(self, rows: Sequence[int]) -> "Fit":
        arrays = {name: getattr(self, name) for name in ("measured", "predicted", "sd", "simulated")}
        labels = {name: tuple(getattr(self, name)[row] for row in rows) for name in ("names", "units")}
        return replace(self, **{name: one[:, rows] for name, one in arrays.items() if one is not None}, **labels)

    def _is_free_run(self) -> bool:
        """Whether the predictions are the free run itself, as they are for a fit by free run."""
        seen = np.isfinite(self.measured)
        return self.simulated is not None and np.allclose(self.predicted[seen], self.simulated[seen], 1e-9, 0, True)


class Residuals(NamedTuple):
    """Several records follow one another."""

    innovation: Float[np.ndarray, "samples outputs"]
    covariance: Float[np.ndarray, "samples outputs outputs"]
    trouble: str

    @staticmethod
    def of(*runs: Run, records: Sequence[Record] = ()) -> "Residuals":
        """With the `records` that the runs were of, any padding goes."""
        troubles = [run.status.message or collapse.message(run.collapsed_at) for run in runs]
        pairs = list(zip(runs, [len(record) for record in records] or [None] * len(runs), strict=True))
        return Residuals(
            np.concatenate([np.asarray(run.innovation)[:end] for run, end in pairs], dtype=float),
            np.concatenate([np.asarray(run.innovation_covariance)[:end] for run, end in pairs], dtype=float),
            next(filter(None, troubles), ""),
        )

    def warnings(self, names: tuple[str, ...], harmless: float = 0.0) -> list[str]:
        found = diagnose_innovations(self.innovation, self.covariance, names, harmless).warnings
        return [f"At the estimate: {self.trouble}"] * bool(self.trouble) + found

    def whitened(self) -> Float[np.ndarray, "samples outputs"]:
        """Each channel on its own; zero where nothing was measured."""
        with np.errstate(all="ignore"):
            scores = self.innovation / np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))
        return np.where(np.isfinite(scores), scores, 0).astype(float)

    def fit(self, records: Sequence[Record], simulated: np.ndarray | None = None) -> Fit:
        measured = np.concatenate([record.outputs for record in records], dtype=float)
        sd = np.where(np.isnan(measured), np.nan, np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2), dtype=float))
        labels = records[0].output_names, records[0].output_units
        given = np.concatenate([record._given for record in records])
        predicted = measured - self.innovation
        simulated = None if simulated is None else simulated[given]
        inputs = np.concatenate([record.inputs for record in records], dtype=float)[given]
        drive = (
            Drive(inputs, records[0].input_names, records[0].input_units)
            if simulated is not None and inputs.size
            else None
        )
        return Fit(one_clock(records)[given], measured[given], predicted[given], sd[given], *labels, simulated, drive)


def one_clock(records: Sequence[Record]) -> Float[np.ndarray, " samples"]:
    """Each later record's times are shifted to start one step after the last."""
    times = [np.asarray(records[0].times, float)]
    for record in records[1:]:
        times.append(np.asarray(record.times - record.times[0] + times[-1][-1] + record.dt, float))
    return np.concatenate(times)

"""A right model leaves innovations that the past cannot predict: neither their own, nor the input's.

The input's future can, if the input follows the outputs. That is feedback, and no fault of the model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsysid.filters.analysis.diagnostics import FALSE_ALARM_RATE, whiteness
from jaxsysid.records.record import Record
from jaxsysid.signals.correlation import lagged_products

Errors = Float[np.ndarray, "samples outputs"]

# So many lags hold a period of a well sampled mode. No more are taken than leave this many samples to each.
_LAGS, _SAMPLES_TO_A_LAG = 20, 10
# Signals are taken to be out of step by at most this share of the record.
_FURTHEST = 1 / 8


class Soundness(NamedTuple):
    """The shares are of the residuals' sum of squares, beyond chance. Zero where chance could have given as much."""

    own: float = 0.0
    """What their own past predicts."""
    driven: float = 0.0
    """What the input's past predicts besides."""
    ahead: float = 0.0
    """What the input's present and future predict besides."""
    follows_input: bool = False
    """At some lag, however long."""

    @property
    def predictable(self) -> float:
        return self.own + self.driven

    @property
    def is_white(self) -> bool:
        return not self.predictable

    @property
    def has_feedback(self) -> bool:
        """A wrong model ties the residuals to the input's past, and through that a little to its future."""
        return self.ahead > self.predictable


def coloured_channels(residuals: Errors) -> list[int]:
    rate = FALSE_ALARM_RATE / residuals.shape[1]
    return [channel for channel, column in enumerate(residuals.T) if whiteness(column[column != 0]) < rate]


def _lagged(signals: np.ndarray, lags: range) -> np.ndarray:
    padded = np.pad(signals, ((reach := max(map(abs, lags), default=0),) * 2, (0, 0)))
    return np.hstack([signals[:, :0], *(padded[reach - lag :][: len(signals)] for lag in lags)])


def _explained(products: np.ndarray, count: int) -> tuple[float, int]:
    """Of the last column by the first `count`, and how many of those are independent."""
    sizes = np.sqrt(np.diagonal(products)[:count]) + 1e-300
    strengths, directions = np.linalg.eigh(products[:count, :count] / sizes / sizes[:, None])
    real = strengths > 1e-11
    return float(np.sum((products[-1, :count] / sizes @ directions[:, real]) ** 2 / strengths[real])), int(real.sum())


def _follows(residuals: Errors, inputs: np.ndarray) -> bool:
    # The differences stress the high frequencies, where a delay shows most.
    probes, reach = np.hstack([inputs, np.diff(inputs, axis=0, prepend=inputs[:1])]), int(_FURTHEST * len(inputs))
    residuals, probes = residuals[:, :, None], probes[:, None]
    variances = lagged_products(residuals**2, probes**2, reach)
    floors = 1e-9 * variances.max(axis=0) + 1e-300
    scores = lagged_products(residuals, probes, reach) ** 2 / np.maximum(variances, floors)
    return bool(scores.max() > special.chdtri(1, FALSE_ALARM_RATE / scores.size))


def soundness_of(residuals: Errors, records: Sequence[Record]) -> Soundness:
    inputs = np.concatenate([record.inputs for record in records], dtype=float)
    inputs = (inputs - inputs.mean(axis=0))[:, np.ptp(inputs, axis=0) > 0]
    lags = min(_LAGS, len(inputs) // (_SAMPLES_TO_A_LAG * (1 + 2 * inputs.shape[1])))
    past, future = _lagged(inputs, range(1, lags + 1)), _lagged(inputs, range(1 - lags, 1))
    shares, rate = np.zeros(3), FALSE_ALARM_RATE / (2 * residuals.shape[1])
    for column in (one[:, None] for one in residuals.T if one.any()):
        table = np.hstack([_lagged(column, range(1, lags + 1)), past, future, column])
        table = table if column.all() else table[column[:, 0] != 0]
        products, counts = table.T @ table, np.cumsum([0, lags, past.shape[1], future.shape[1]])
        explained, ranks = np.transpose([_explained(products, count) for count in counts])
        more, added, spare = np.diff(explained), np.diff(ranks), np.maximum(len(table) - ranks[1:], 1)
        variances = np.maximum(products[-1, -1] - explained[1:], 1e-300) / spare
        with np.errstate(all="ignore"):
            is_beyond = special.fdtrc(added, spare, more / added / variances) < rate
        shares += np.where(is_beyond, more - added * variances, 0)
    own, driven, ahead = (shares / max(np.sum(residuals**2), 1e-300)).tolist()
    return Soundness(own, driven, ahead, bool(inputs.size) and _follows(residuals, inputs))

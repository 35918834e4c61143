"""A right model leaves innovations that neither their own past nor the input can predict."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsysid.filters.analysis.diagnostics import FALSE_ALARM_RATE, whiteness
from jaxsysid.records.record import Record
from jaxsysid.signals.correlation import lagged_products, own_products

Errors = Float[np.ndarray, "samples outputs"]

_LAGS = 20
# In standard deviations by chance; and as a share of the sum of squares.
_DRIVEN, _SLIGHT = 6, 0.05


def coloured_channels(residuals: Errors) -> list[int]:
    rate = FALSE_ALARM_RATE / residuals.shape[1]
    return [channel for channel, column in enumerate(residuals.T) if whiteness(column[column != 0]) < rate]


def predictable(residuals: Errors) -> float:
    """The sum of squares that each channel's own past explains, beyond chance."""
    centred, lags = residuals - residuals.mean(axis=0), range(1, min(_LAGS, len(residuals) // 5) + 1)
    squares = np.maximum(np.sum(centred**2, axis=0), 1e-300)
    correlations = own_products(centred, lags).reshape(-1, len(squares)) / squares
    return float(np.sum(squares * correlations**2) - correlations.size)


def driven(residuals: Errors, records: Sequence[Record]) -> tuple[float, float]:
    """The sum of squares that the inputs explain beyond chance and the residuals' own past; and its sd by chance."""
    inputs = np.concatenate([record.inputs for record in records], dtype=float)
    lags = min(2 * _LAGS, len(inputs) // (10 * max(inputs.shape[1], 1)))
    table = np.hstack([np.ones((len(inputs), 1)), *(np.roll(inputs, lag - lags // 8, axis=0) for lag in range(lags))])
    explained, count = 0.0, 0
    for column in residuals.T:
        past = np.column_stack([table[:, 0], *(np.roll(column, lag) for lag in range(1, _LAGS // 2))])
        fits = [(own, *np.linalg.lstsq(own, column, 1e-8)) for own in (past, np.hstack([past, table]))]
        before, after = (np.sum((column - own @ weights) ** 2) for own, weights, *_ in fits)
        explained += (len(column) - fits[1][3]) * (before - after) / max(after, 1e-300)
        count += fits[1][3] - fits[0][3]
    return float(explained - count), float(np.sqrt(2 * count))


def is_driven(residuals: Errors, records: Sequence[Record]) -> bool:
    explained, by_chance = driven(residuals, records)
    return explained > _DRIVEN * by_chance


def follows_input(residuals: Errors, records: Sequence[Record]) -> bool:
    """At any lag of either sign, up to an eighth of the record."""
    inputs = np.concatenate([record.inputs for record in records], dtype=float)
    inputs = inputs[:, np.ptp(inputs, axis=0) > 0]
    if not inputs.size:
        return False
    # The differences stress the high frequencies, where a delay shows most.
    probes, reach = (
        np.hstack([inputs - inputs.mean(axis=0), np.diff(inputs, axis=0, prepend=inputs[:1])]),
        len(inputs) // 8,
    )
    residuals, probes = residuals[:, :, None], probes[:, None]
    variances = lagged_products(residuals**2, probes**2, reach)
    floors = 1e-9 * variances.max(axis=0) + 1e-300
    scores = lagged_products(residuals, probes, reach) ** 2 / np.maximum(variances, floors)
    return bool(scores.max() > special.chdtri(1, FALSE_ALARM_RATE / scores.size))


def is_nearly_sound(residuals: Errors, records: Sequence[Record]) -> bool:
    """A slight colour that owes nothing to the input is a fault of the noises' model, and not of the structure's."""
    is_slight = predictable(residuals) < _SLIGHT * np.sum(residuals**2)
    return bool(is_slight and not (is_driven(residuals, records) or follows_input(residuals, records)))


def is_sound(residuals: Errors, records: Sequence[Record]) -> bool:
    return not (coloured_channels(residuals) or follows_input(residuals, records))

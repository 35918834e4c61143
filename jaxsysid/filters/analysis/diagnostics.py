"""Do a filter's innovations behave as its model says? They should be white, and of the predicted size."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsysid._notes import Note, Topic
from jaxsysid.filters.running.loop import Run
from jaxsysid.signals.correlation import own_products

FALSE_ALARM_RATE = 1e-3
_MOST_LAGS = 20
# Between these, a mean square that is significantly off one is still too close to matter.
_HARMLESS = 0.6, 1.5


@dataclass(frozen=True)
class Diagnostics:
    """What `diagnose` returns."""

    normalised_squares: Float[np.ndarray, " samples"]
    """`eᵀ S⁻¹ e`, chi-squared with one degree of freedom for each measured channel; NaN if there is none."""
    mean_square: Float[np.ndarray, " outputs"]
    """Of each channel's innovations over their predicted standard deviation; near one for a right model."""
    whiteness: Float[np.ndarray, " outputs"]
    """The p-value of the Ljung-Box test on each channel; tiny for a wrong model."""
    warnings: list[str]


def whiteness(scores: np.ndarray, harmless: float = 0.0) -> float:
    """The p-value of the Ljung-Box test."""
    if len(scores) < _MOST_LAGS or np.ptp(scores) == 0:
        return 1.0
    # Under a right model the innovations are independent whatever their spacing, so gaps can be closed.
    centred, count = scores - scores.mean(), len(scores)
    lags = np.arange(1, min(_MOST_LAGS, count // 5) + 1)
    correlations = own_products(centred, lags) / (centred @ centred)
    if np.abs(correlations).max() < harmless:
        return 1.0
    return float(special.chdtrc(len(lags), count * (count + 2) * np.sum(correlations**2 / (count - lags))))


def diagnose(run: Run, names: tuple[str, ...] | None = None) -> Diagnostics:
    """Test a run that has kept its `"innovations"`. `names` label the channels in the warnings."""
    if run.innovation is None:
        raise ValueError('diagnose needs a run with keep=["innovations"].')
    return diagnose_innovations(np.asarray(run.innovation, float), np.asarray(run.innovation_covariance, float), names)


def diagnose_innovations(
    innovations: np.ndarray, covariances: np.ndarray, names: tuple[str, ...] | None, harmless: float = 0.0
) -> Diagnostics:
    """Autocorrelations under `harmless` count as none."""
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        scores, correlations = innovations / sd, covariances / (sd[:, :, None] * sd[:, None])
    seen = np.isfinite(scores) & np.isfinite(sd)
    present, correlations = np.where(seen, scores, 0), np.where(seen[:, :, None] & seen[:, None], correlations, 0)
    squares = np.einsum("ti,tij,tj->t", present, np.linalg.pinv(correlations, hermitian=True), present)
    counts = seen.sum(axis=0)
    mean_square = np.sum(present**2, axis=0) / np.where(counts, counts, np.nan)
    chances = np.array([whiteness(column[kept], harmless) for column, kept in zip(scores.T, seen.T, strict=True)])
    warnings = []
    for channel, name in enumerate(names or [f"output {index}" for index in range(len(counts))]):
        if chances[channel] < FALSE_ALARM_RATE / len(counts):
            said = "are not white: the model misses something, so the intervals are too narrow."
            warnings.append(Note(f"The residuals of {name} {said}", Topic.NOT_WHITE, name))
        square = mean_square[channel]
        tail = special.chdtr(counts[channel], square * counts[channel])
        if min(tail, 1 - tail) < FALSE_ALARM_RATE and not _HARMLESS[0] < square < _HARMLESS[1]:
            said = (
                f"The residuals of {name} are {np.sqrt(square):.2g} times the size that the noise levels predict, so "
                f"the intervals are too {'narrow' if square > 1 else 'wide'}. Leave the levels out to estimate them."
            )
            warnings.append(Note(said, Topic.NOISE_LEVEL, name))
    return Diagnostics(np.where(seen.any(axis=1), squares, np.nan), mean_square, chances, warnings)

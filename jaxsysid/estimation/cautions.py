"""The warnings of a result: every reason to distrust an estimate or its interval."""

import itertools

import numpy as np
from scipy import stats

from jaxsysid.estimation.result import Fit
from jaxsysid.estimation.unknowns import Range

# Distance of the mean from an edge, in standard deviations: 1 for a pile at the edge, 1.73 for a flat prior.
_NEAR_EDGE = 1.6
_INSEPARABLE = 0.995
_FALSE_ALARM_RATE = 1e-3
_MOST_LAGS = 20


def edge(span: Range, draws: np.ndarray) -> str | None:
    """The end of the range, "lower" or "upper", on which the posterior piles up."""
    if span.automatic or _undetermined(span, draws):
        return None
    gaps = {"lower": draws.mean() - span.low, "upper": span.high - draws.mean()}
    nearest = min(gaps, key=lambda side: gaps[side])
    # A skewed posterior may have its mean that near, and yet leave the edge itself empty.
    closest = np.quantile(np.abs(draws - (span.low if nearest == "lower" else span.high)), 0.02)
    return nearest if gaps[nearest] < _NEAR_EDGE * draws.std() and closest < 0.15 * draws.std() else None


def _undetermined(span: Range, draws: np.ndarray) -> bool:
    return not span.automatic and draws.std() > 0.9 * (span.high - span.low) / np.sqrt(12)


def about_posterior(ranges: dict[str, Range], samples: dict[str, np.ndarray], correlation: np.ndarray) -> list[str]:
    found = []
    for name, span in ranges.items():
        if _undetermined(span, samples[name]):
            found.append(
                f"The data say almost nothing about {name} within its range, so its interval is the range's own."
            )
        elif side := edge(span, samples[name]):
            found.append(
                f"{name} is on the {side} edge of its range, {span.low:g} to {span.high:g}. Unless that is a "
                "physical limit, the range is wrong and so is the estimate: widen the range."
            )
    for (i, first), (j, second) in itertools.combinations(enumerate(ranges), 2):
        if abs(correlation[i, j]) > _INSEPARABLE:
            found.append(
                f"The data can hardly separate {first} from {second} (correlation {correlation[i, j]:+.3f}). "
                "Fix one of them, or use a richer record."
            )
    return found


def whiteness(scores: np.ndarray) -> float:
    """The p-value of the Ljung-Box test on one channel's normalised residuals, NaN where missing."""
    present = np.isfinite(scores)
    if present.sum() < 20 or np.ptp(scores[present]) == 0:
        return 1.0
    # Under a right model the residuals are independent whatever their spacing, so gaps can be closed.
    centred = scores[present] - scores[present].mean()
    count = len(centred)
    lags = np.arange(1, min(_MOST_LAGS, count // 5) + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    return float(stats.chi2.sf(count * (count + 2) * np.sum(correlations**2 / (count - lags)), len(lags)))


def about_residuals(fit: Fit) -> list[str]:
    found = []
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = (fit.measured - fit.predicted) / fit.sd
    for name, column in zip(fit.names, scores.T, strict=True):
        if whiteness(column) < _FALSE_ALARM_RATE / len(fit.names):
            found.append(
                f"The residuals of {name} are not white: the model misses something, so the intervals are too narrow."
            )
        squares = column[np.isfinite(column)] ** 2
        tail = stats.chi2.cdf(squares.sum(), len(squares))
        if min(tail, 1 - tail) < _FALSE_ALARM_RATE and not 0.6 < squares.mean() < 1.5:
            verdict = "narrow" if squares.mean() > 1 else "wide"
            found.append(
                f"The residuals of {name} are {np.sqrt(squares.mean()):.2g} times the size that the noise levels "
                f"predict, so the intervals are too {verdict}. Leave the noise levels out to have them estimated."
            )
    return found

"""The warnings of a result: what the shape of the posterior says against it."""

import itertools

import numpy as np

from jaxsysid.estimation.unknowns import Range

# Distance of the mean from an edge, in standard deviations: 1 for a pile at the edge, 1.73 for a flat prior.
_NEAR_EDGE = 1.6
_INSEPARABLE = 0.995
# A correlation does no harm while each standard deviation is under this share of its range.
_VAGUE = 0.02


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
        widest = max(samples[name].std() / (ranges[name].high - ranges[name].low) for name in (first, second))
        if abs(correlation[i, j]) > _INSEPARABLE and widest > _VAGUE:
            found.append(
                f"The data can hardly separate {first} from {second} (correlation {correlation[i, j]:+.3f}). "
                "Fix one of them, or use a richer record."
            )
    return found

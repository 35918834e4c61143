"""From peaks to a posterior of many unknowns, with a bank that grows only as their number.

A quadratic in d unknowns has d² terms, too many to check. What a user reads is the intervals, so the true likelihood
is taken at both ends of each, with the other unknowns where the Gaussian puts them.
"""

import numpy as np
from scipy import special

from jaxsysid._messages import listing
from jaxsysid.estimation.methods.auto.posterior_check import NEGLIGIBLE, Posterior, several_peaks
from jaxsysid.estimation.results.result import Evidence, Round
from jaxsysid.estimation.search.quadratic import Quadratic
from jaxsysid.estimation.search.scoring import Peak, Scoring
from jaxsysid.estimation.search.sequential import sample_in_turn
from jaxsysid.estimation.search.tempering import systematic_rows
from jaxsysid.estimation.space.unknowns import Points

# The log-likelihood falls by 1.9 to an interval's end. If it falls by this much less, the end is a third too near.
_TOO_HIGH = 0.85


def _ends(quadratic: Quadratic, draws: Points) -> Points:
    """The lower ends, the upper ends, and the middle."""
    offsets, rates = quadratic.offsets(draws), quadratic.rates
    mean, covariance = offsets.mean(axis=0), np.cov(offsets.T)
    slopes = covariance / np.maximum(np.diagonal(covariance), 1e-300)[:, None]
    ends = [mean + (end - mean)[:, None] * slopes for end in np.quantile(offsets, [0.025, 0.975], axis=0)]
    offsets = np.vstack([*ends, mean])
    steps = np.where(
        rates > 0, np.log(np.maximum(1 + rates * offsets, 1e-300)) / np.where(rates > 0, rates, 1), offsets
    )
    return np.clip(quadratic.point + steps, 0, 1)


def checked_intervals(
    scoring: Scoring, peaks: list[Peak], rng: np.random.Generator, rounds: list[Round], steps: list[str]
) -> Posterior:
    unknowns = scoring.unknowns
    quadratics = [Quadratic.about(unknowns, *peak[:4]) for peak in peaks]
    samples = [sample_in_turn(quadratic, rng) for quadratic in quadratics]
    shares = special.softmax([sample.log_evidence for sample in samples])
    quadratic, sample, warnings = quadratics[int(shares.argmax())], samples[int(shares.argmax())], []
    heights = scoring.heights(points := _ends(quadratic, sample.points))
    rounds.append(Round(unknowns.values(points), heights))
    misses = heights - quadratic.log_likelihood(points)
    excess = (misses[:-1] - max(misses[-1], 0)).reshape(2, -1).max(axis=0)
    steps.append(
        f"At the ends of the intervals the log-likelihood is at most {max(excess.max(), 0):.2f} above its quadratic."
    )
    if narrow := [name for name, over in zip(unknowns.ranges, excess, strict=True) if over > _TOO_HIGH]:
        warnings.append(
            f"The likelihood falls more slowly than a Gaussian along {listing(narrow)}, so those intervals are too "
            'narrow. Fix some unknowns, or use method="smc".'
        )
    if not sample.mixed:
        warnings.append("Many unknowns press against their ranges, so the intervals are rough.")
    if (count := int(np.sum(shares > NEGLIGIBLE))) > 1:
        warnings.append(several_peaks(count))
    owners = systematic_rows(shares, len(sample.points), rng)
    draws = np.vstack(
        [rng.permutation(np.resize(one.points, sample.points.shape))[owners == at] for at, one in enumerate(samples)]
    )
    evidence = Evidence(float(np.logaddexp.reduce([one.log_evidence for one in samples])), sample.evidence_error)
    return Posterior(draws, sample.independent, evidence, True, warnings)

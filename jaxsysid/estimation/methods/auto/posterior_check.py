"""From peaks to a posterior: the Gaussian approximation if true likelihoods bear it out, and tempering if not."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsysid._messages import counted
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.methods.smc import POORLY_MIXED
from jaxsysid.estimation.results.result import Evidence, Round
from jaxsysid.estimation.search.quadratic import Quadratic
from jaxsysid.estimation.search.scoring import Peak
from jaxsysid.estimation.search.sequential import sample_in_turn
from jaxsysid.estimation.search.surface import coefficient_count
from jaxsysid.estimation.search.tempering import Tempered, effective_size, systematic_rows, temper
from jaxsysid.estimation.space.unknowns import Points

# For each unknown: a misfit of this size moves an interval's end by about a fifth of a standard deviation.
_MISFIT = 0.2
_REFITS = 3
# A bank runs so many candidates for the price of one.
_LANES = 8
# A peak with less than this share of the evidence changes no interval.
NEGLIGIBLE = 1e-3
# The population of the tempering, and the filter-steps that one move of it may take before it is halved.
_POPULATION, _MOST_STEPS = 512, 2e6


class Posterior(NamedTuple):
    points: Points
    independent: float
    evidence: Evidence
    is_gaussian: bool
    warnings: list[str]


def several_peaks(count: int) -> str:
    return (
        f"The likelihood has {count} peaks of like height, or a curved ridge, so a mean and an interval describe it "
        "badly. Look at the samples, and narrow the ranges."
    )


def checked_posterior(
    scoring: Likelihood, peaks: list[Peak], rng: np.random.Generator, rounds: list[Round], steps: list[str]
) -> Posterior:
    unknowns, size = scoring.unknowns, len(scoring.unknowns)
    quadratics = [Quadratic.about(unknowns, *peak[:4]) for peak in peaks]
    samples = [sample_in_turn(quadratic, rng) for quadratic in quadratics]
    if not any(np.isfinite(sample.log_evidence) for sample in samples):
        raise ValueError('The likelihood has no usable shape at its peak. Try method="smc".')
    shares = special.softmax([sample.log_evidence for sample in samples])
    kept = [index for index in np.argsort(-shares) if shares[index] > NEGLIGIBLE]
    quadratics, samples = [quadratics[index] for index in kept], [samples[index] for index in kept]
    if len(kept) > 1:
        steps.append(f"{len(kept)} peaks matter, so one Gaussian cannot hold.")
        return _tempered(scoring, quadratics, samples, rng, rounds, steps)
    count = _LANES * -(-min(2 * coefficient_count(size) + 30, 1000) // _LANES)
    quadratic, sample, misfit = quadratics[0], samples[0], np.inf
    for _ in range(_REFITS):
        points = rng.choice(sample.points, count, replace=False)
        heights = scoring.heights(points)
        rounds.append(Round(unknowns.values(points), heights))
        if not np.isfinite(heights).all():
            break
        refitted, misfit = min((one.refitted(points, heights) for one in quadratic.variants()), key=lambda fit: fit[1])
        # The check counts only if its draws came from near the corrected Gaussian.
        overlap = effective_size(refitted.log_likelihood(sample.points) - quadratic.log_likelihood(sample.points))
        covered, fits = overlap > len(sample.points) / 4, misfit < _MISFIT * np.sqrt(size)
        if covered and not fits:
            break
        if not (fits or misfit < 0.5 * np.std(heights - quadratic.log_likelihood(points))):
            break
        quadratic, sample = refitted, sample_in_turn(refitted, rng)
        if covered:
            steps.append(
                f"At {count} draws the log-likelihood is within {misfit:.2f} of a quadratic, so the Gaussian holds."
            )
            evidence = Evidence(sample.log_evidence, float(np.hypot(sample.evidence_error, misfit / np.sqrt(count))))
            return Posterior(sample.points, 1 / (1 / sample.independent + misfit**2 / count), evidence, True, [])
    steps.append(
        f"At {count} draws the log-likelihood is off a quadratic by {misfit:.2g}, so the Gaussian does not hold."
    )
    return _tempered(scoring, quadratics, samples, rng, rounds, steps)


def _tempered(
    scoring: Likelihood,
    quadratics: list[Quadratic],
    samples: list[Tempered],
    rng: np.random.Generator,
    rounds: list[Round],
    steps: list[str],
) -> Posterior:
    unknowns = scoring.unknowns
    count = _POPULATION if _POPULATION * scoring.problem.samples < _MOST_STEPS else _POPULATION // 4
    count = max(count, 10 * len(unknowns))
    evidences = np.array([sample.log_evidence for sample in samples])
    chosen = systematic_rows(special.softmax(evidences), count, rng)
    points = rng.permutation([rng.choice(samples[index].points) for index in chosen])

    def log_start(at: Points) -> np.ndarray:
        return np.logaddexp.reduce([one.log_posterior(at) for one in quadratics]) - np.logaddexp.reduce(evidences)

    found = temper(
        lambda at: scoring.heights(at) + unknowns.log_prior(at),
        log_start,
        points,
        rng,
        watch=lambda at, heights: rounds.append(Round(unknowns.values(at), heights - unknowns.log_prior(at))),
    )
    steps.append(
        f"Sequential Monte Carlo took {count} draws from that approximation to the posterior, in "
        f"{counted(found.temperatures, 'step')}."
    )
    warnings = [POORLY_MIXED] * (not found.mixed)
    if len(quadratics) > 1:
        warnings.append(several_peaks(len(quadratics)))
    evidence = Evidence(found.log_evidence, float(np.hypot(found.evidence_error, samples[0].evidence_error)))
    return Posterior(found.points, found.independent, evidence, False, warnings)

"""Draws from a quadratic log-likelihood times the prior, in any number of dimensions.

Tempering needs ever more moves as the unknowns grow in number. Here each unknown is drawn in turn, given those before
it, from its Gaussian conditional times its own prior on its own range. Importance weights make the result exact, and
they stay even because the unknowns that the prior bends most come first.
"""

import numpy as np
from scipy import linalg, special

from jaxsysid.estimation.search.quadratic import CUBE_PRECISION, Quadratic, inverse
from jaxsysid.estimation.search.tempering import Tempered, effective_size, systematic_rows

_DRAWS, _CELLS, _REACH = 4000, 48, 4.5
_FEWEST_EFFECTIVE = 200


def _fraction(quadratic: Quadratic, axis: int, offsets: np.ndarray) -> np.ndarray:
    rate = quadratic.rates[axis]
    steps = np.log(np.maximum(1 + rate * offsets, 1e-300)) / rate if rate else offsets
    return np.clip(quadratic.point[axis] + steps, 0, 1)


def _offset(quadratic: Quadratic, axis: int, fractions: np.ndarray) -> np.ndarray:
    rate, steps = quadratic.rates[axis], fractions - quadratic.point[axis]
    return np.expm1(rate * steps) / rate if rate else steps


def sample_in_turn(quadratic: Quadratic, rng: np.random.Generator) -> Tempered:
    size, spans = len(quadratic.point), list(quadratic.unknowns.ranges.values())
    lows, highs = quadratic.offsets(np.outer([0, 1], np.ones(size)))
    # Until an unknown's turn comes, a Gaussian stands in for its prior: its bell, or one as wide as its range.
    centres, bells = quadratic.unknowns.bells
    middles = np.where(bells > 0, quadratic.offsets(centres[None])[0], np.clip(0, lows, highs))
    stand_ins = np.maximum(
        bells * np.exp(-2 * quadratic.rates * (centres - quadratic.point)), CUBE_PRECISION / (highs - lows) ** 2
    )
    covariance = inverse(quadratic.information + np.diag(stand_ins))
    mean, sd = covariance @ (quadratic.gradient + stand_ins * middles), np.sqrt(np.diagonal(covariance))
    order = np.argsort(np.minimum(mean - lows, highs - mean) / sd)
    # From the precision, whose factor keeps its accuracy along the sharpest directions.
    precision = (quadratic.information + np.diag(stand_ins))[np.ix_(order, order)] * np.outer(sd[order], sd[order])
    upper = np.linalg.cholesky(precision[::-1, ::-1] + 1e-14 * np.diag(np.diagonal(precision)[::-1]))[::-1, ::-1]
    factor = sd[order, None] * linalg.solve_triangular(upper, np.eye(size)).T

    points, scores, log_proposal = np.empty((_DRAWS, size)), np.zeros((_DRAWS, size)), np.zeros(_DRAWS)
    for place, axis in enumerate(order):
        centre, width = mean[axis] + scores[:, :place] @ factor[place, :place], factor[place, place]
        nearest = np.clip(centre, lows[axis], highs[axis])
        # Beyond an end of the range the density falls off faster than the Gaussian's own width.
        reach = width * (np.hypot((nearest - centre) / width, _REACH) - np.abs(nearest - centre) / width)
        first, last = (_fraction(quadratic, axis, nearest + side * reach) for side in (-1, 1))
        cell = np.maximum(last - first, 1e-300) / _CELLS
        nodes = first[:, None] + cell[:, None] * (np.arange(_CELLS) + 0.5)
        at = _offset(quadratic, axis, nodes)
        heights = 0.5 * (stand_ins[axis] * (at - middles[axis]) ** 2 - ((at - centre[:, None]) / width) ** 2)
        shares = special.softmax(heights + spans[axis].log_prior(nodes), axis=1)
        chosen = np.minimum((shares.cumsum(axis=1) < rng.uniform(size=(_DRAWS, 1))).sum(axis=1), _CELLS - 1)
        points[:, axis] = first + cell * (chosen + rng.uniform(size=_DRAWS))
        scores[:, place] = (_offset(quadratic, axis, points[:, axis]) - centre) / width
        log_proposal += np.log(shares[np.arange(_DRAWS), chosen] / cell)
    log_weights = quadratic.log_posterior(points) - log_proposal
    effective = effective_size(log_weights)
    if not effective > _FEWEST_EFFECTIVE:
        # A slope that the curvature does not stop, as along a ridge into a corner, misleads the conditionals.
        return quadratic.sample(rng)
    rows = systematic_rows(special.softmax(log_weights), _DRAWS, rng)
    log_evidence, error = np.logaddexp.reduce(log_weights) - np.log(_DRAWS), np.sqrt(max(1 / effective - 1 / _DRAWS, 0))
    return Tempered(points[rows], float(log_evidence), float(error), effective, 1, True)

"""Candidates for `run_bank`. Each function takes `{name: (low, high)}` and returns `{name: values}`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from jaxtyping import PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid.estimation.space.unknowns import Points, checked_ranges
from jaxsysid.numerics import random


def sobol_points(count: int, dimension: int, rng: np.random.Generator) -> Points:
    """Strictly inside the unit cube."""
    points = scipy.stats.qmc.Sobol(dimension, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
    return np.clip(points, 1e-10, 1 - 1e-10)


def stratified_points(count: int, dimension: int, rng: np.random.Generator) -> Points:
    """A Latin hypercube. Few points in many dimensions are no more even for being Sobol's."""
    slices = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return (slices + rng.uniform(size=slices.shape)) / count


def _scaled(ranges: Mapping[str, Any], points: Points) -> dict[str, np.ndarray]:
    spans = checked_ranges(ranges).items()
    return {name: span.low + (span.high - span.low) * points[:, axis] for axis, (name, span) in enumerate(spans)}


def grid(ranges: Mapping[str, Any], count: int) -> dict[str, np.ndarray]:
    """Every combination of `count` evenly spaced values of each parameter, ends included."""
    check_count("count", count, 2)
    axes = np.meshgrid(*[np.linspace(0, 1, count)] * len(checked_ranges(ranges)), indexing="ij")
    return _scaled(ranges, np.stack([axis.ravel() for axis in axes], axis=1))


def sobol(ranges: Mapping[str, Any], count: int, *, key: PRNGKeyArray) -> dict[str, np.ndarray]:
    """`count` points of a scrambled Sobol sequence. They are most even when `count` is a power of two."""
    check_count("count", count)
    return _scaled(ranges, sobol_points(count, len(checked_ranges(ranges)), random.host_generator(key)))


def latin_hypercube(ranges: Mapping[str, Any], count: int, *, key: PRNGKeyArray) -> dict[str, np.ndarray]:
    """`count` points, one in each of `count` equal slices of every range."""
    check_count("count", count)
    return _scaled(
        ranges,
        scipy.stats.qmc.LatinHypercube(len(checked_ranges(ranges)), rng=random.host_generator(key)).random(count),
    )

"""Check the shapes that pass between a filter's parts. Unchecked, a user's own part fails deep inside the loop."""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxsysid.filters.beliefs import Belief, Cloud
from jaxsysid.filters.predict import Predict
from jaxsysid.filters.resample import Resample, Resampled
from jaxsysid.filters.update import Update, Updated


def name_of_part(part: object) -> str:
    kinds = [kind.__name__.lower() for kind in (Predict, Update, Resample) if isinstance(part, kind)]
    return ".".join([*kinds, type(part).__name__])


@contextlib.contextmanager
def _blaming(culprit: str, what: str) -> Iterator[Any]:
    import chex  # It is slow to import, and a stored program needs no check.

    try:
        yield chex
    except AssertionError as error:
        raise ValueError(f"{culprit} must give {what}. {str(error).partition('failed: ')[2] or error}") from None


def check_updated(predict: Predict, update: Update, before: Belief, updated: Updated, outputs: int) -> None:
    with _blaming(
        f"{name_of_part(predict)} with {name_of_part(update)}", "a belief of the shapes that it took"
    ) as chex:
        chex.assert_trees_all_equal_shapes(before, updated.belief)
    with _blaming(name_of_part(update), "one log-likelihood, and an innovation for each output") as chex:
        given = [updated.log_likelihood, updated.innovation, updated.innovation_covariance]
        chex.assert_shape(given, [(), (outputs,), (outputs, outputs)])


def check_resampled(resample: Resample, before: Cloud, resampled: Resampled) -> None:
    with _blaming(
        name_of_part(resample), "a cloud of the shapes that it took, and an ancestor for each particle"
    ) as chex:
        chex.assert_trees_all_equal_shapes((before, before.log_weights), (resampled.cloud, resampled.ancestors))

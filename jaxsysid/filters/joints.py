"""Check the shapes that pass between a filter's parts. Unchecked, a user's own part fails deep inside the loop."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsysid.filters.beliefs import Belief
from jaxsysid.filters.predict import Predict
from jaxsysid.filters.resample import Resample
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


def check_updated(update: Update, updated: Updated, outputs: int) -> None:
    with _blaming(name_of_part(update), "one log-likelihood, and an innovation for each output") as chex:
        chex.assert_shape([jnp.asarray(updated.log_likelihood), jnp.asarray(updated.innovation)], [(), (outputs,)])


def check_carried(parts: Sequence[Any], before: Belief, updated: Belief, resampled: Belief) -> None:
    """In a loop a belief keeps its shapes. `parts` are the predict, the update and the resample."""
    culprit = " with ".join(map(name_of_part, parts[:2]))
    with _blaming(culprit, "a belief of the shapes that it took") as chex:
        try:
            chex.assert_trees_all_equal_shapes(jax.tree.leaves(before), jax.tree.leaves(resampled))
        except AssertionError:
            with _blaming(name_of_part(parts[2]), "a cloud of the shapes that it took"):
                chex.assert_trees_all_equal_shapes(jax.tree.leaves(updated), jax.tree.leaves(resampled))
            raise

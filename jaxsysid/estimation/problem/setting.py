"""What every call settles first: its filter, its precision, its key and its progress bar."""

import contextlib
from collections.abc import Iterator

import jax
from jaxtyping import PRNGKeyArray

from jaxsysid._messages import unknown_name
from jaxsysid._progress import Progress
from jaxsysid.filters import named
from jaxsysid.filters.filter import Filter
from jaxsysid.machine import blas, heap
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.checks import check_is_model
from jaxsysid.models.core.noise import Normal
from jaxsysid.numerics import random

_PRECISIONS = ("float64", "float32")


def chosen_filter(filter: Filter | str | None, model: Model) -> Filter:
    check_is_model(model)
    if filter is not None:
        return named.build(filter) if isinstance(filter, str) else filter
    if model._is_simulator():
        return named.convolution()
    shapes = model.process_distribution, model.measurement_distribution
    return named.extended() if all(isinstance(shape, Normal) for shape in shapes) else named.bootstrap()


@contextlib.contextmanager
def working(precision: str, progress: bool | None, key: PRNGKeyArray | None) -> Iterator[tuple[PRNGKeyArray, Progress]]:
    """Set the precision for one call, and give its key and its progress bar."""
    if precision not in _PRECISIONS:
        raise unknown_name("precision", precision, _PRECISIONS)
    heap.keep_freed_memory()
    with jax.enable_x64(precision == "float64"), blas.one_thread(), Progress(progress) as bar:
        yield random.as_key(jax.random.key(0) if key is None else key), bar

"""The one call: a model, a record and rough ranges go in; estimates with intervals come out."""

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from jaxsysid._messages import unknown_name
from jaxsysid.estimation import journal
from jaxsysid.estimation.automatic import Auto
from jaxsysid.estimation.global_iteration import Bank
from jaxsysid.estimation.gradient import Gradient
from jaxsysid.estimation.joint import Augmented
from jaxsysid.estimation.problem import Records
from jaxsysid.estimation.result import Result
from jaxsysid.estimation.smc import SMC
from jaxsysid.filters import named
from jaxsysid.filters.filter import Filter
from jaxsysid.models.base import Model
from jaxsysid.models.checks import check_is_model
from jaxsysid.models.noise import Normal
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import digest

Method = Auto | Bank | Gradient | SMC | Augmented
METHODS = {"auto": Auto, "bank": Bank, "gradient": Gradient, "smc": SMC, "augmented": Augmented}
_PRECISIONS = ("float64", "float32")


def chosen_filter(filter: Filter | str | None, model: Model) -> Filter:
    check_is_model(model)
    if filter is not None:
        return named.build(filter) if isinstance(filter, str) else filter
    if model._is_simulator():
        return named.convolution()
    shapes = model.process_distribution, model.measurement_distribution
    return named.extended() if all(isinstance(shape, Normal) for shape in shapes) else named.bootstrap()


def progress_bar(label: str, **options: Any) -> tqdm:
    """In a log file each redrawing is a line, so there it is rare."""
    return tqdm(desc=label, leave=False, mininterval=0.1 if sys.stderr.isatty() else 10, **options)


@contextlib.contextmanager
def working(precision: str, progress: bool, key: PRNGKeyArray | None) -> Iterator[tuple[PRNGKeyArray, tqdm]]:
    """Set the precision for one call, and give its key and its progress bar."""
    if precision not in _PRECISIONS:
        raise unknown_name("precision", precision, _PRECISIONS)
    with jax.enable_x64(precision == "float64"), progress_bar("compiling", disable=not progress) as bar:
        yield random.as_key(jax.random.key(0) if key is None else key), bar


def identify(
    model: Model,
    record: Records,
    unknowns: Mapping[str, Any],
    *,
    key: PRNGKeyArray | None = None,
    method: Method | str = "auto",
    filter: Filter | str | None = None,
    precision: Literal["float64", "float32"] = "float64",
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Estimate a model's unknown parameters from a record.

    Noise levels that the model leaves out are estimated too, and an initial state that it leaves out is
    treated as uncertain. The model's own values of the unknowns are not used.

    Args:
        record: One, or a list of records of the same system. Each has its own initial state, if that is left out.
        unknowns: For each parameter name, the pair `(low, high)` of a uniform prior, or one from `sid.priors`.
        key: Seeds the candidates and the particles; `jax.random.key(0)` by default.
        method: `"auto"`, `"bank"`, `"gradient"`, `"smc"` or `"augmented"`; or, with settings, `Bank(...)`,
            `Gradient(...)`, `SMC(...)` or `Augmented(...)` from `sid.estimation`.
        filter: A `Filter`, or a name from `sid.filters`. By default the extended filter, or the bootstrap if
            the noise is not Gaussian. Sub-steps left open follow from the fastest mode over the ranges.
        precision: For this call only, whatever JAX's own setting.
        progress: Show a bar on standard error.
        checkpoint: A file that keeps the search as it goes. The same call then continues where it was stopped.
    """
    chosen, search = chosen_filter(filter, model), chosen_method(method, filter)
    with working(precision, progress, key) as (root, bar), contextlib.ExitStack() as stack:
        if checkpoint is not None:
            described = repr((type(model).__name__, unknowns, search, chosen, precision)).encode()
            problem = digest((model, record, root, np.frombuffer(described, np.uint8)))
            stack.enter_context(journal.kept(Path(checkpoint), problem))
        return search._search(model, record, unknowns, chosen, root, bar)


def chosen_method(method: Method | str, filter: Filter | str | None) -> Method:
    if not isinstance(method, Method) and method not in METHODS:
        raise unknown_name("method", method, METHODS)
    search = method if isinstance(method, Method) else METHODS[method]()
    return Auto(may_change_filter=filter is None) if isinstance(search, Auto) else search

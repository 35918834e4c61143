"""A reconstruction with a model that the user names no unknown of."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsysid.estimation.problem import scales
from jaxsysid.estimation.problem.preparation import NOISES_ALONE
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.results.assembly import summary
from jaxsysid.estimation.results.result import Result
from jaxsysid.estimation.sensing.virtual import members_of
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.running.run import run
from jaxsysid.models.core.base import Model
from jaxsysid.models.wrappers.unmeasured import latent_in
from jaxsysid.numerics import random
from jaxsysid.records.record import Record


def left_to_find(model: Model, records: Sequence[Record]) -> Any:
    """The unknowns to give `identify`; None if the model leaves nothing out."""
    if (latent := latent_in(model)) and latent.unset:
        return {}
    return NOISES_ALONE if scales.unset_noises(model, records[0], []) else None


def as_result(model: Model, records: Sequence[Record], filter: Filter | str | None, key: Any) -> Result:
    """With no parameters, but with the fit, and with what its residuals say against the model."""
    key = random.as_key(jax.random.key(0) if key is None else key)
    with jax.enable_x64(True):
        members = [members_of(model, {}, filter, record, record) for record in records]
        runs = [
            run(one.filter, one.models[0], record, key=key, keep="innovations")
            for one, record in zip(members, records, strict=True)
        ]
        residuals, provenance = Residuals.of(*runs), summary.provenance(key, records)
    method = f"Nothing was unknown; {summary.describe(members[0].filter, model)}"
    warnings, fit = residuals.warnings(records[0].output_names), residuals.fit(records)
    return Result({}, warnings, method, {}, np.zeros((0, 0)), {}, [], fit, provenance, {}, model=model)

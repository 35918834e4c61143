"""Free runs: what each candidate's sensors would record, with no noise and no sight of the outputs."""

import jax
import numpy as np
from jaxtyping import Float

from jaxsysid.filters.candidates import Outputs, Signals, Values, standing_values, with_standing
from jaxsysid.filters.lean.steps import CAUSES, SHIFT, running_freely
from jaxsysid.filters.lean.tape import Tape
from jaxsysid.machine.programs import traced_once
from jaxsysid.models.core.base import Model
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.record import Record
from jaxsysid.schemes.base import Scheme


def _causes(model: Model) -> int:
    return jax.eval_shape(lambda: model.initial_belief())[1].shape[1]


def cause_count(model: Model) -> int:
    """The columns of its initial belief's factor."""
    return traced_once(_causes, in_working_precision(model))


class FreeBank:
    """It works in float64, whatever JAX's setting."""

    def __init__(self, model: Model, record: Record, scheme: Scheme) -> None:
        self._tape = Tape(model, record, *running_freely(model, record, scheme))
        self._standing = standing_values(model)

    def free_runs(
        self,
        values: Values,
        starts: Float[np.ndarray, "candidates causes"],
        signals: Signals,
        shifts: Float[np.ndarray, "candidates states"] | None = None,
    ) -> Outputs:
        """Over the samples of `signals`. `starts` are in standard deviations of the initial state."""
        shifts = np.zeros((len(starts), self._tape.model.state_size)) if shifts is None else shifts
        values = with_standing(values, self._standing, len(starts))
        with jax.enable_x64(True):
            return self._tape.whole(values | {CAUSES: starts, SHIFT: shifts}, signals, signals.inputs.shape[1])

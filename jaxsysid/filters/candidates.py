"""What differs between the filters of a search's bank: some parameters, the sensors' gains, and the channels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsysid.models.core.base import Model
from jaxsysid.records.record import Record

Values = dict[str, np.ndarray]
Outputs = Float[np.ndarray, "candidates samples outputs"]

_MOST_STANDING = 24
GAINS = "_gains"
"""Among a candidate's values, a factor on each output."""


def count_of(values: Mapping[str, Any]) -> int:
    return len(next(iter(values.values())))


def standing_values(model: Model) -> Values:
    """The parameters that a search may come to vary, which its programs take from the first so as to compile once.

    It adds process noise for a while. And searches of one small model share programs, whatever their unknowns.
    """
    given = {name: value for name, value in model.parameters().items() if value is not None}
    numbers = [name for name, value in given.items() if isinstance(value, float | np.ndarray) and not np.ndim(value)]
    is_small = len(numbers) <= _MOST_STANDING and model is model._system()
    names = {*(numbers if is_small else ()), *(given.keys() & {"process_noise"})}
    return {name: np.asarray(given[name], float) for name in sorted(names)}


def with_standing(values: Mapping[str, Any], standing: Values, count: int) -> Values:
    if any(name.startswith("_") for name in values):
        # A private name stands for a whole array, in which the named parameters would overwrite it.
        return dict(values)
    others = (name for name in standing if name not in values)
    return {name: np.repeat(standing[name][None], count, axis=0) for name in others} | dict(values)


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The candidates that differ in these from all before them; and for each candidate, which of those it equals."""
    table = np.column_stack(
        [np.reshape(one, (len(one), -1)) for one in columns if np.size(one)] or [np.zeros(len(columns[-1]))]
    )
    numbers: dict[bytes, int] = {}
    owners = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in table])
    return np.unique(owners, return_index=True)[1], owners


def takes_gains(model: Model) -> bool:
    """Whether `candidate` can scale its sensors' noise."""
    return model.parameters().get("measurement_noise") is not None and not model._is_simulator()


def candidate(model: Model, values: Mapping[str, Any]) -> Model:
    """Outputs that are divided by their gains have their noise divided too."""
    own = model.replace({name: value for name, value in values.items() if name != GAINS})
    if GAINS not in values or not takes_gains(own):
        return own
    level = jnp.asarray(own.parameters()["measurement_noise"])
    return own.replace({"measurement_noise": level / (values[GAINS][:, None] if level.ndim == 2 else values[GAINS])})


class Signals(NamedTuple):
    """Each candidate's copy of a record's channels."""

    inputs: Float[np.ndarray, "candidates samples inputs"]
    slopes: Float[np.ndarray, "candidates samples inputs"]
    outputs: Outputs

    @staticmethod
    def shared(record: Record, count: int) -> "Signals":
        parts = record.inputs, record._slopes, record.outputs
        return Signals(*(np.broadcast_to(np.asarray(part, float), (count, *part.shape)) for part in parts))

    def of(self, candidates: Any) -> "Signals":
        """A part that they all share is still not copied."""
        count = len(np.arange(len(self.inputs))[candidates])
        return Signals(
            *(
                part[candidates] if part.strides[0] else np.broadcast_to(part[0], (count, *part.shape[1:]))
                for part in self
            )
        )

    def within(self, rows: Any) -> "Signals":
        return Signals(*(part[:, rows] for part in self))

    def put(self, record: Record) -> Record:
        """One candidate's, in the record."""
        return record._with(inputs=self.inputs, _slopes=self.slopes, outputs=self.outputs)

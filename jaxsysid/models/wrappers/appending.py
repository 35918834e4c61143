"""Random processes as further states after a model's own. Each state starts with unit variance."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.compiler.tracing import is_traced
from jaxsysid.models.core.base import DiscreteModel, Model, State, Use
from jaxsysid.models.core.checks import check_initial
from jaxsysid.models.wrappers.wrapping import Instrumented
from jaxsysid.numerics.trees import as_numbers
from jaxsysid.records.hold import Interval


class Appended(Instrumented):
    """A subclass sets `state_size`."""

    @property
    def _further(self) -> int:
        return self.state_size - self.base.state_size

    def _split(self, x: State) -> tuple[State, Float[Array, " further"]]:
        return x[: self.base.state_size], x[self.base.state_size :]

    def _started_base(self) -> Model:
        """A search gives a start for every state. The processes' part is dropped, since they have their own."""
        present, cut = self.base.parameters(), {}
        for name in (name for name in ("initial_state", "initial_sd") if present.get(name) is not None):
            if (value := as_numbers(name, present[name])).shape[:1] == (self.state_size,):
                cut[name] = value[: self.base.state_size]
        return self.base.replace(cut)

    def initial_belief(self) -> tuple[State, Float[Array, "states columns"]]:
        (mean, factor), count = self._started_base().initial_belief(), self._further
        lower = jnp.pad(jnp.eye(count), ((0, 0), (factor.shape[1], 0)))
        return jnp.pad(mean, (0, count)), jnp.vstack([jnp.pad(factor, ((0, 0), (0, count))), lower])

    def _rest(self) -> Any:
        return jnp.pad(self.base._rest(), (0, self._further))

    def _check_values(self) -> None:
        base = self._started_base()
        check_initial(base)
        Instrumented._check_values(self._with(base=base))


class AppendedInSteps(Appended, DiscreteModel):
    _step: Any = eqx.field(default=None, kw_only=True)
    """The seconds in a sample, which only a record can tell."""

    @property
    def _seconds(self) -> Any:
        return np.nan if self._step is None else self._step

    def _bound(self, record: Any, use: Use) -> Self:
        return super()._bound(record, use)._with(_step=(jnp if is_traced(record) else np).median(record._steps))

    def _adapted(self, memory: Any, interval: Interval) -> Self:
        # A stream has no record, but each of its steps tells.
        model = super()._adapted(memory, interval)
        return model._with(_step=interval.length) if self._step is None else model

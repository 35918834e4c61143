"""What every predict part takes and gives."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsysid.filters import status
from jaxsysid.filters.beliefs import Belief
from jaxsysid.models.core.base import Model
from jaxsysid.records.hold import Interval, Sample
from jaxsysid.schemes.base import Scheme, Transition, check_is_scheme, initial_transition, transition_over
from jaxsysid.schemes.explicit import RungeKutta


class Predict(eqx.Module):
    """`takes` and `gives` name the kinds of belief, so that `Filter` can refuse parts that do not fit."""

    scheme: Scheme = eqx.field(default=RungeKutta(), kw_only=True)

    takes: ClassVar[type]
    gives: ClassVar[type]

    def __check_init__(self) -> None:
        check_is_scheme(self.scheme)

    @abc.abstractmethod
    def blank(self, model: Model) -> Belief:
        """A belief of the right size, all zeros. The first transition turns it into the initial belief."""

    @abc.abstractmethod
    def __call__(self, belief: Any, transition: Transition, key: PRNGKeyArray) -> Any:
        """The belief at the next sample, before that sample is measured."""

    def _transition(self, model: Model, interval: Interval | None) -> Any:
        """What `__call__` gets. Before the first sample there is no interval."""
        return initial_transition(model) if interval is None else transition_over(model, self.scheme, interval)

    def _refusal(self, model: Model, sample: Sample) -> Int[Array, ""]:
        """The status code for a model that this part cannot take."""
        return jnp.where(self.scheme._suits(model, sample.since(sample)), status.OK, status.NOT_LINEAR)

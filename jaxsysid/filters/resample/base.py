"""What every resample part takes and gives."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsysid.filters.beliefs import Cloud


class Resampled(NamedTuple):
    """What a resample part returns."""

    cloud: Cloud
    ancestors: Int[Array, " particles"]
    """For each new particle, the old one that it stems from."""
    happened: Bool[Array, ""]


@dataclass(frozen=True)
class LastStep:
    """How the cloud came about, for a part that takes the step again."""

    before: Cloud
    """Particle i of the cloud stems from particle i of this one."""
    log_likelihood: Float[Array, ""]
    again: Callable[[Cloud, PRNGKeyArray], tuple[Cloud, Float[Array, ""]]]
    """Predict and update from another cloud. It gives the new cloud and the log-likelihood."""


class Resample(eqx.Module):
    """The last part of a particle filter's step."""

    takes: ClassVar[type] = Cloud

    @abc.abstractmethod
    def __call__(self, cloud: Cloud, key: PRNGKeyArray, step: LastStep | None = None) -> Resampled: ...


def layers(part: Resample | None) -> list[Resample]:
    """A part, and those that it wraps, from the outside in."""
    return [] if part is None else [part, *layers(getattr(part, "resample", None))]

"""A scheme makes the next state a plain function of this one and of a vector of standard noise.

Filters see only that function, a `Transition`. They sample it, linearise it or choose its noise, and never
need its density, which does not exist when the noise is singular.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsysid._messages import check_count
from jaxsysid.compiler import unrolling
from jaxsysid.compiler.modules import Module
from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model, State
from jaxsysid.models.core.noise import Distribution, Normal
from jaxsysid.models.queries.contacts import settling_in
from jaxsysid.numerics.factors import product
from jaxsysid.numerics.trees import is_constant
from jaxsysid.records.hold import Interval

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

Noise = Float[Array, " noises"]
Stepped = TypeVar("Stepped", bound=Model)

# Sub-steps times states. Written out, sub-steps fuse into few kernels, but each adds compile time.
_MOST_WRITTEN_OUT = 8
_MOST_SIMPLIFIED = 4


@dataclasses.dataclass(frozen=True)
class Transition:
    """`transition(x, noise)` is the next state, for `noise_size` draws from `distribution`.

    It is `stages` calls of `stage(index, x, noise)`, each with `stage_noise_size` of the draws.
    """

    stage: Callable[[Any, State, Noise], State]
    stage_noise_size: int
    distribution: Distribution
    stages: int = 1

    @property
    def noise_size(self) -> int:
        return self.stages * self.stage_noise_size

    def __call__(self, x: State, noise: Noise) -> State:
        def advance(x: State, drawn: tuple[Any, Noise]) -> tuple[State, None]:
            return jnp.asarray(self.stage(drawn[0], x, drawn[1]), x.dtype), None

        noise = noise.reshape(self.stages, self.stage_noise_size)
        if self.stages > 1 and self.stages * len(x) > _MOST_WRITTEN_OUT:
            return unrolling.scan(advance, x, (jnp.arange(self.stages, dtype=x.dtype), noise))[0]
        for index in range(self.stages):
            x, _ = advance(x, (index, noise[index]))
        return x


class Scheme(Module):
    """How a continuous-time model crosses one sample interval. Discrete-time models need none."""

    @abc.abstractmethod
    def transition(self, model: ContinuousModel, interval: Interval) -> Transition: ...

    def _prepare(self, model: ContinuousModel, interval: Interval) -> "Scheme":
        """This scheme with the work done that all intervals of this length share."""
        return self

    def _suits(self, model: Model, interval: Interval) -> Bool[Array, ""]:
        return jnp.array(True)

    @property
    def _substep_count(self) -> int:
        return 1

    def _settled(self, model: Stepped, length: Any) -> Stepped:
        """The model as this scheme steps it over an interval of this length. Its outputs must be read from that too."""
        return settling_in(model, length / self._substep_count)


def wiener_count(model: ContinuousModel) -> int:
    point = jnp.zeros(()), jnp.zeros(model.state_size), jnp.zeros(model.input_size)
    return jax.eval_shape(lambda *values: jnp.asarray(model.diffusion(*values)), *point).shape[1]


class Field:
    """A model under one interval's input, as functions of the elapsed time and the state."""

    def __init__(self, model: ContinuousModel, interval: Interval, differentiated_often: bool = False) -> None:
        def of_elapsed_time(method: Callable[..., Array]) -> Callable[..., Array]:
            def function(elapsed: Array, x: State, *rest: Array) -> Array:
                return jnp.asarray(method(interval.start + elapsed, x, interval.input(elapsed), *rest), x.dtype)

            # A scheme calls each of these many times, and `jit` traces the model once.
            short = differentiated_often and model.state_size <= _MOST_SIMPLIFIED
            return jax.jit(unrolling.simplified(function) if short else function)

        self.drift = of_elapsed_time(model.drift)
        self.diffusion = of_elapsed_time(model.diffusion)
        self.kick = of_elapsed_time(model._kick)
        self.is_additive = is_constant(lambda x: self.diffusion(interval.length, x), jnp.zeros(model.state_size))


class ExplicitScheme(Scheme):
    """A scheme that crosses the interval in equal sub-steps."""

    substeps: int | None = eqx.field(default=None, static=True)

    default_substeps: ClassVar[int] = 1
    _differentiates: ClassVar[bool] = False
    _order: AbstractVar[int]
    """Of the scheme without noise. It fixes where the scheme is stable."""
    _accurate_angle: AbstractVar[float]
    """The radians through which the fastest mode may turn in one sub-step."""
    _draws: AbstractVar[int]
    """Standard draws for each Wiener process and sub-step."""

    def __check_init__(self) -> None:
        if self.substeps is not None:
            check_count("substeps", self.substeps)

    @abc.abstractmethod
    def _substep(self, field: Field, at: Array, h: Array, x: State, noise: Float[Array, "draws wieners"]) -> State:
        """The state after a step of length `h` that starts at the elapsed time `at`."""

    @property
    def _substep_count(self) -> int:
        return self.substeps or self.default_substeps

    def transition(self, model: ContinuousModel, interval: Interval) -> Transition:
        return self._in_steps_of(interval.length / self._substep_count, model, interval)

    def _in_steps_of(self, h: Array, model: ContinuousModel, interval: Interval) -> Transition:
        field, shape = Field(model, interval, self._differentiates), (self._draws, wiener_count(model))

        def stage(index: Any, x: State, noise: Noise) -> State:
            return self._substep(field, index * h, h, x, noise.reshape(shape))

        return Transition(stage, shape[0] * shape[1], model.process_distribution, self._substep_count)


def transition_over(model: Model, scheme: Scheme, interval: Interval) -> Transition:
    if isinstance(model, DiscreteModel):
        return Transition(
            lambda _, x, noise: model.transition(interval.start, x, interval.coefficients[0], noise),
            model.noise_size,
            model.process_distribution,
        )
    assert isinstance(model, ContinuousModel)
    return scheme.transition(scheme._settled(model, interval.length), interval)


def without_substeps(model: Model, scheme: Scheme) -> tuple[Scheme, int]:
    """The scheme for `substep_over`, and the count. Only an explicit scheme's sub-steps can be taken one by one."""
    if not isinstance(scheme, ExplicitScheme):
        return scheme, 1
    return dataclasses.replace(scheme, substeps=1), scheme._substep_count if isinstance(model, ContinuousModel) else 1


def substep_over(model: Model, scheme: Scheme, interval: Interval, index: Array, count: Any) -> Transition:
    """One of `count` equal sub-steps. Both numbers may be traced."""
    if not (isinstance(scheme, ExplicitScheme) and isinstance(model, ContinuousModel)):
        return transition_over(model, scheme, interval)
    h = interval.length / count
    first = scheme._in_steps_of(h, scheme._settled(model, h), interval)
    return dataclasses.replace(first, stage=lambda _, x, noise: first.stage(index, x, noise))


def initial_transition(model: Model) -> Transition:
    """The initial belief as a transition from nowhere, so that the first sample is no special case."""
    mean, factor = model.initial_belief()
    return Transition(lambda _, x, noise: mean + product(factor, noise), factor.shape[1], Normal())


def check_is_scheme(scheme: object) -> None:
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a Scheme such as sid.schemes.RungeKutta(); received {scheme!r}.")

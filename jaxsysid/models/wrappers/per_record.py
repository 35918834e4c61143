"""Parameters that each of several records has for itself, as `record1.damping`, `record2.damping` and so on."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.compiler.tracing import is_traced
from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Input, Model, State, Time, Use
from jaxsysid.models.core.parameters import Path
from jaxsysid.models.wrappers.wrapping import Instrumented, shapes_of_noise

_NUMBER = "_record"
_OWN = re.compile(r"record(\d+)(?:-record(\d+))?\.(.+)")


def own_name(number: int, name: str) -> str:
    """Records are counted from 0 here, and from 1 in the name."""
    return f"record{number + 1}.{name}"


def difference_name(number: int, name: str) -> str:
    return f"record{number + 1}-record1.{name}"


def owner(name: str) -> int | None:
    """The record that has this parameter for itself."""
    found = _OWN.fullmatch(name)
    return int(found[1]) - 1 if found and not found[2] else None


def plain_name(name: str) -> str:
    return found[3] if (found := _OWN.fullmatch(name)) else name


class PerRecord(Instrumented):
    """`base`, with the values of one record in it. That record's number is a leaf, so all share their programs."""

    names: tuple[str, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def state_size(self) -> int:
        return self.base.state_size

    def replace(self, values: Mapping[str, Any]) -> Self:
        model, chosen = super().replace(values), {}
        number = model._terms[_NUMBER]
        for name in self.names:
            each = [model._terms[own_name(at, name)] for at in range(self.count)]
            chosen[name] = (
                jnp.select(list(number == np.arange(self.count)), each) if is_traced(number) else each[int(number)]
            )
        return model._with(base=model.base.replace(chosen))

    def _paths(self) -> dict[str, list[Path]]:
        return {name: places for name, places in super()._paths().items() if name not in self.names}

    def _bound(self, record: Any, use: Use) -> Self:
        varied: dict[str, list[Any]] = {}
        for name, values in use.varied.items():
            varied.setdefault(plain_name(name), []).append(values)
        joined = {name: None if each[0] is None else np.concatenate(each) for name, each in varied.items()}
        return super()._bound(record, use._replace(varied=joined))

    def observe(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        return self.base.observe(t, x, u)

    def measurement_sd(self, t: Time, x: State, u: Input) -> Any:
        return self.base.measurement_sd(t, x, u)

    def measure(self, t: Time, x: State, u: Input, v: Float[Array, " noises"]) -> Float[Array, " outputs"]:
        return self.base.measure(t, x, u, v)

    def initial_belief(self) -> tuple[State, Float[Array, "states columns"]]:
        return self.base.initial_belief()

    def _rest(self) -> Any:
        return self.base._rest()


class _Continuous(PerRecord, ContinuousModel):
    base: ContinuousModel  # pyright: ignore[reportIncompatibleVariableOverride]

    def drift(self, t: Time, x: State, u: Input) -> State:
        return self.base.drift(t, x, u)

    def diffusion(self, t: Time, x: State, u: Input) -> Float[Array, "states noises"]:
        return self.base.diffusion(t, x, u)

    def _kick(self, t: Time, x: State, u: Input, sources: Float[Array, " noises"]) -> State:
        return self.base._kick(t, x, u, sources)


class _Discrete(PerRecord, DiscreteModel):
    base: DiscreteModel  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def noise_size(self) -> int:
        return self.base.noise_size

    def transition(self, t: Time, x: State, u: Input, w: Float[Array, " noises"]) -> State:
        return self.base.transition(t, x, u, w)


def with_own_values(model: Model, starts: Mapping[str, Any], count: int) -> Model:
    """Each of `count` records has these parameters for itself, at first with the values given."""
    terms = {
        own_name(number, name): np.array(value, float) for name, value in starts.items() for number in range(count)
    }
    kind: Any = _Discrete if isinstance(model, DiscreteModel) else _Continuous
    return kind(model, terms | {_NUMBER: np.zeros(())}, tuple(starts), count, **shapes_of_noise(model)).replace({})


def for_record(model: Model, number: int) -> Model:
    return model.replace({_NUMBER: number}) if isinstance(model, PerRecord) else model


def for_each_record(model: Model) -> Sequence[Model]:
    """Only one, if the records share everything."""
    return [for_record(model, number) for number in range(model.count if isinstance(model, PerRecord) else 1)]

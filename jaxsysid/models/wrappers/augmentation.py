"""Make parameters states. The result is an ordinary model, for any filter."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.compiler.tracing import is_traced
from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Input, Model, State, Time, Use
from jaxsysid.models.core.checks import check_initial, check_is_model
from jaxsysid.models.core.parameters import Path
from jaxsysid.models.wrappers.walks import Walk
from jaxsysid.models.wrappers.wrapping import Wrapper, shapes_of_noise
from jaxsysid.records.hold import Interval

Walked = Float[Array, " walks"]

# An adaptive walk watches the signs of the last 25 or so innovations. Their fading sum, in standard deviations,
# passes the first bound once in a thousand by chance; at the second, near its most, the walk is at its fastest.
_WINDOW = 25
_ONSET, _SATURATION = 3.3, 6.5


class AugmentedModel(Wrapper):
    """`base`, with the walking parameters after its own states."""

    names: tuple[str, ...] = eqx.field(static=True)
    _start: Walked
    _start_factor: Float[Array, "walks walks"]
    _intensity: Walked
    _decay: Walked | None
    _origin: Float[Array, ""]
    _fastest: Walked | None
    """For adaptive walks, the most that they add in a sample."""
    _added: Walked | None
    _jumps: Float[Array, "jumps columns"]
    """For each, its time, half its duration, and the peak intensity of each walk."""
    _logs: tuple[bool, ...] = eqx.field(static=True)

    @property
    def state_size(self) -> int:
        return self.base.state_size + len(self.names)

    def values(self, x: Float[Any, "*batch states"]) -> dict[str, Float[Array, "*batch"]]:
        """The parameters that a state stands for, in their own units."""
        walked = [x[..., self.base.state_size + index] for index in range(len(self.names))]
        return {name: jnp.exp(z) if log else z for name, z, log in zip(self.names, walked, self._logs, strict=True)}

    def _at(self, x: State) -> tuple[Any, State]:
        return self.base.replace(self.values(x)), x[: self.base.state_size]

    def observe(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        model, own = self._at(x)
        return model.observe(t, own, u)

    def measurement_sd(self, t: Time, x: State, u: Input) -> Any:
        model, own = self._at(x)
        return model.measurement_sd(t, own, u)

    def measure(self, t: Time, x: State, u: Input, v: Float[Array, " noises"]) -> Float[Array, " outputs"]:
        model, own = self._at(x)
        return model.measure(t, own, u, v)

    def initial_belief(self) -> tuple[State, Float[Array, "states columns"]]:
        mean, factor = self.base.initial_belief()
        lower = jnp.pad(self._start_factor, ((0, 0), (factor.shape[1], 0)))
        return jnp.concatenate([mean, self._start]), jnp.vstack(
            [jnp.pad(factor, ((0, 0), (0, len(self.names)))), lower]
        )

    def _intensity_at(self, t: Time) -> Walked:
        intensity = self._intensity
        if self._decay is not None:
            intensity = intensity * jnp.exp(-self._decay * (t - self._origin))
        if self._added is not None:
            intensity = intensity + self._added
        for jump in self._jumps:
            intensity = intensity + jump[2:] * jnp.maximum(1 - jnp.abs(t - jump[0]) / jump[1], 0)
        return intensity

    def _remember(self, memory: Any, innovation: Float[Array, " outputs"]) -> Any:
        if self._fastest is None:
            return None
        signs = jnp.sign(jax.lax.stop_gradient(innovation))
        return signs if memory is None else (1 - 1 / _WINDOW) * memory + signs

    def _adapted(self, memory: Any, interval: Interval) -> Self:
        if self._fastest is None:
            return self
        score = jnp.max(jnp.abs(memory)) / (_WINDOW / 2) ** 0.5
        added = self._fastest * jnp.clip((score - _ONSET) / (_SATURATION - _ONSET), 0, 1) ** 2
        return self._with(_added=added if isinstance(self, DiscreteModel) else added / jnp.sqrt(interval.length))

    def _prepared(self) -> Self:
        paths = self.base._paths()
        in_body = any(
            path[0] == "_bodies"
            for name in self.names
            for path in paths[name.partition("[")[0] if name not in paths else name]
        )
        return self if in_body else self._with(base=self.base._prepared())

    def _bound(self, record: Any, use: Use) -> Self:
        varied = dict(use.varied)
        if not is_traced((self._start, self._start_factor)):
            reach = np.outer([-3, 3], np.linalg.norm(self._start_factor, axis=1))
            ends = zip(self.names, (np.asarray(self._start) + reach).T, self._logs, strict=True)
            varied |= {name: np.exp(z) if log else z for name, z, log in ends}
        return super()._bound(record, use._replace(varied=dict.fromkeys(self.names) | varied))

    def _rest(self) -> Any:
        return jnp.concatenate([self.base._rest(), self._start])

    def _paths(self) -> dict[str, list[Path]]:
        named = {name: places for name, places in super()._paths().items() if name not in self.names}
        named |= {f"{name}.intensity": [("_intensity", index)] for index, name in enumerate(self.names)}
        for name in ("_start", "_start_factor", "_intensity", "_jumps"):
            named[name] = [(name,)]
        return named

    def _check_values(self) -> None:
        check_initial(self.base)
        self.base._check_values()


class _Continuous(AugmentedModel, ContinuousModel):
    def drift(self, t: Time, x: State, u: Input) -> State:
        model, own = self._at(x)
        return jnp.pad(jnp.asarray(model.drift(t, own, u)), (0, len(self.names)))

    def diffusion(self, t: Time, x: State, u: Input) -> Float[Array, "states noises"]:
        model, own = self._at(x)
        upper, count = jnp.asarray(model.diffusion(t, own, u), x.dtype), len(self.names)
        lower = jnp.pad(jnp.diag(self._intensity_at(t)), ((0, 0), (upper.shape[1], 0)))
        return jnp.vstack([jnp.pad(upper, ((0, 0), (0, count))), lower])


class _Discrete(AugmentedModel, DiscreteModel):
    @property
    def noise_size(self) -> int:
        assert isinstance(self.base, DiscreteModel)
        return self.base.noise_size + len(self.names)

    def transition(self, t: Time, x: State, u: Input, w: Float[Array, " noises"]) -> State:
        (model, own), count = self._at(x), len(self.names)
        return jnp.append(
            jnp.asarray(model.transition(t, own, u, w[:-count])), x[-count:] + self._intensity_at(t) * w[-count:]
        )


def augment(model: Model, walks: Mapping[str, Walk], *, start_time: float = 0.0) -> AugmentedModel:
    """A model whose last states are the named parameters, in this order.

    Its `values(state)` gives them by name. The other parameters keep their names, and each walk's intensity is
    the parameter `NAME.intensity`. A decaying walk decays from `start_time`.
    """
    check_is_model(model)
    if not isinstance(walks, Mapping) or not walks or not all(isinstance(walk, Walk) for walk in walks.values()):
        raise ValueError('walks must map parameter names to walks, as in {"stiffness": Walk(start=100, sd=50)}.')
    present, each = model.parameters(), list(walks.values())
    for name in walks:
        if np.shape(present.get(name, 0.0)) and not name.endswith("_noise"):
            raise ValueError(f"{name} is an array. Give each element a walk of its own, as in {name}[0].")
    sd, decay = np.array([walk.sd for walk in each], float), np.log(2) / np.array([walk.half_life for walk in each])
    adaptive = np.array([walk.adaptive for walk in each])
    kind: Any = _Discrete if isinstance(model, DiscreteModel) else _Continuous
    return kind(
        model.replace({name: walk.start for name, walk in walks.items()}),
        tuple(walks),
        np.array([np.log(walk.start) if walk.log else walk.start for walk in each], float),
        np.diag(sd),
        np.array([walk.intensity or 0.0 for walk in each], float),
        decay if decay.any() else None,
        np.array(start_time, float),
        adaptive * sd / _WINDOW if adaptive.any() else None,
        None,
        np.zeros((0, 2 + len(each))),
        tuple(walk.log for walk in each),
        **shapes_of_noise(model),
    )

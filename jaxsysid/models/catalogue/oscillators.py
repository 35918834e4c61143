"""Oscillators with one mass: presets over `Structure` whose parameters are plain fields.

In each, the state starts with the displacement x and the velocity v, and the one input u is a force.
`measures` is `"displacement"`, `"velocity"`, `"acceleration"` or a list of them. `process_noise` is the
intensity of a white-noise force, in N·√s. The other arguments are those of `Model`.
"""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxsysid._messages import unknown_name
from jaxsysid.compiler.tracing import is_zero
from jaxsysid.models import sensors
from jaxsysid.models.core.base import ContinuousModel, Input, State, Time
from jaxsysid.models.core.built_in import set_fields
from jaxsysid.models.core.checks import check_scalar, check_sign
from jaxsysid.models.core.parameters import with_value
from jaxsysid.models.elements import Damper, Element, Friction, Hysteresis, PolynomialSpring, Spring
from jaxsysid.models.structures.layout import as_tuple
from jaxsysid.models.structures.modes import Modes
from jaxsysid.models.structures.structure import Structure
from jaxsysid.numerics.trees import as_numbers

_SENSORS = {"displacement": sensors.Displacement, "velocity": sensors.Velocity, "acceleration": sensors.Acceleration}
_ENDS = "ground", "mass"


class _Oscillator(ContinuousModel):
    mass: Any
    damping: Any
    stiffness: Any
    process_noise: Any
    measures: tuple[str, ...] = eqx.field(static=True)

    input_size = 1

    @abc.abstractmethod
    def _elements(self) -> dict[str, Element]: ...

    def _set(self, measures: str | Sequence[str], common: dict[str, Any], process_noise: Any, **numbers: Any) -> None:
        self.measures = as_tuple(measures)
        for quantity in self.measures or [measures]:
            if not isinstance(quantity, str) or quantity not in _SENSORS:
                raise unknown_name("quantity", quantity, _SENSORS)
        for name, value in numbers.items():
            check_scalar(name, as_numbers(name, value))
        set_fields(self, common, process_noise=process_noise, **numbers)

    def _structure(self) -> Structure:
        measured = [_SENSORS[quantity]("mass") for quantity in self.measures]
        return Structure(
            {"mass": self.mass}, self._elements(), measured, forces="mass", process_noise=self.process_noise
        )

    def _force(self, u: Input) -> Input:
        return u + getattr(self, "force_offset", 0.0)

    def drift(self, t: Time, x: State, u: Input) -> State:
        return self._structure().drift(t, x, self._force(u))

    def diffusion(self, t: Time, x: State, u: Input) -> Float[Array, "states noises"]:
        return self._structure().diffusion(t, x, u)

    def observe(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        return self._structure().observe(t, x, self._force(u))

    def modes(self, state: State | None = None) -> Modes:
        """As `Structure.modes`."""
        return self._structure().modes(state)

    def _check_values(self) -> None:
        check_sign("mass", self.mass, zero_allowed=False)
        check_sign("process_noise", self.process_noise, zero_allowed=True)
        for element in self._elements().values():
            element._check_values()


class Duffing(_Oscillator):
    """`m x'' + c v + k x + k2 x² + k3 x³ = u + u0`, where k2 is `quadratic`, k3 `cubic` and u0 `force_offset`."""

    quadratic: Any
    cubic: Any
    force_offset: Any

    state_size = 2

    def __init__(
        self,
        mass: Any,
        damping: Any = 0.0,
        stiffness: Any = 0.0,
        *,
        quadratic: Any = 0.0,
        cubic: Any = 0.0,
        force_offset: Any = 0.0,
        measures: str | Sequence[str] = "displacement",
        process_noise: Any = None,
        **common: Any,
    ) -> None:
        own = {"quadratic": quadratic, "cubic": cubic, "force_offset": force_offset}
        self._set(measures, common, process_noise, mass=mass, damping=damping, stiffness=stiffness, **own)

    def _elements(self) -> dict[str, Element]:
        spring = PolynomialSpring(*_ENDS, self.stiffness, self.quadratic, self.cubic)
        return {"spring": spring, "damper": Damper(*_ENDS, self.damping)}


class BoucWen(_Oscillator):
    """`m x'' + c v + k x + z = u` and `z' = α v − β |v| z |z|^(n−1) − γ v |z|^n`. The state is `(x, v, z)`."""

    alpha: Any
    beta: Any
    gamma: Any
    exponent: Any

    state_size = 3

    def __init__(
        self,
        mass: Any,
        damping: Any = 0.0,
        stiffness: Any = 0.0,
        *,
        alpha: Any = 0.0,
        beta: Any = 0.0,
        gamma: Any = 0.0,
        exponent: Any = 1.0,
        measures: str | Sequence[str] = "displacement",
        process_noise: Any = None,
        **common: Any,
    ) -> None:
        own = {"alpha": alpha, "beta": beta, "gamma": gamma, "exponent": exponent}
        self._set(measures, common, process_noise, mass=mass, damping=damping, stiffness=stiffness, **own)

    def _elements(self) -> dict[str, Element]:
        hysteresis = Hysteresis(*_ENDS, self.alpha, self.beta, self.gamma, self.exponent)
        return {"spring": Spring(*_ENDS, self.stiffness, self.damping), "hysteresis": hysteresis}


class Coulomb(_Oscillator):
    """`m x'' + c v + k x + F sign(v) = u + u0`, where F is `friction` and u0 `force_offset`.

    At rest it sticks under any force up to F. With a `smoothing` s the sign becomes `tanh(v / s)`, which creeps.
    """

    friction: Any
    smoothing: Any
    force_offset: Any
    _step: Any = eqx.field(repr=False)
    _sticks: bool = eqx.field(static=True, repr=False)

    state_size = 2

    def __init__(
        self,
        mass: Any,
        damping: Any = 0.0,
        stiffness: Any = 0.0,
        *,
        friction: Any = 0.0,
        smoothing: Any = 0.0,
        force_offset: Any = 0.0,
        measures: str | Sequence[str] = "displacement",
        process_noise: Any = None,
        **common: Any,
    ) -> None:
        own = {"friction": friction, "smoothing": smoothing, "force_offset": force_offset}
        self._step, self._sticks = None, is_zero(smoothing)
        self._set(measures, common, process_noise, mass=mass, damping=damping, stiffness=stiffness, **own)

    def _elements(self) -> dict[str, Element]:
        friction = with_value(Friction(*_ENDS, self.friction, self.smoothing), ("_sticks",), self._sticks)
        return {"spring": Spring(*_ENDS, self.stiffness, self.damping), "friction": friction}

    def _structure(self) -> Structure:
        return super()._structure()._with(_step=self._step)

"""A structure, assembled from masses, elements and sensors.

It stands for `M x'' + C x' + K x + element forces = applied forces − M r a`, where x is relative to the base
and a is the base's acceleration.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid._messages import listing, unknown_name
from jaxsysid.models import sensors as sensing
from jaxsysid.models.base import ContinuousModel, Input, State, Time
from jaxsysid.models.bodies import Body, Dynamics, Masses
from jaxsysid.models.built_in import set_fields
from jaxsysid.models.checks import check_sign
from jaxsysid.models.elements import Element
from jaxsysid.models.groups import Group, grouped
from jaxsysid.models.layout import ANCHORS, MOTIONS, Layout, lay_out
from jaxsysid.models.modes import Modes, normal_modes
from jaxsysid.models.parameters import Path, paths, value_at
from jaxsysid.numerics.factors import product
from jaxsysid.numerics.indexing import spread
from jaxsysid.numerics.trees import is_traced


class _Response(NamedTuple):
    rate: State
    motion: dict[str, Float[Array, " points"]]
    """Relative to the base, in the order of `Layout.positions`."""
    forces: list[Float[Array, " members"]]


class Structure(ContinuousModel):
    """Named masses, named elements between them, and sensors.

    The state is the coordinates (the body's, then the masses'), their velocities, and the elements' own
    states. The inputs are the forces, then the base motions, each in the order given.

    Args:
        masses: By name. Each is a point, and the parameter `NAME.mass`.
        elements: By name, from `sid.models.elements`. Their parameters are named like `NAME.stiffness`.
        sensors: From `sid.models.sensors`, one for each output.
        body: `Matrices` or a `Beam`, whose points elements, forces and sensors can use too.
        forces: The points at which measured forces act.
        base: `"acceleration"` if the base moves. A list may add `"velocity"` and `"displacement"`, which
            only total velocities and displacements, and elements tied to `"fixed"`, need.
        shared: New parameter names, each standing for a list of parameters that are always equal.
        process_noise: The intensity of an independent white-noise force on each coordinate, in N·√s: one
            value, one for each, or a matrix with a column for each source. Further rows act on the rates of
            the elements' states.

    The other arguments are those of `Model`.
    """

    process_noise: Any
    _bodies: tuple[Body, ...]
    _groups: tuple[Group, ...]
    _solved: tuple[Dynamics, ...] | None
    _layout: Layout = eqx.field(static=True)
    _shared: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)

    def __init__(
        self,
        masses: Mapping[str, Any] | None = None,
        elements: Mapping[str, Element] | None = None,
        sensors: Sequence[sensing.Sensor] = (),
        *,
        body: Body | None = None,
        forces: str | Sequence[str] = (),
        base: str | Sequence[str] | None = None,
        shared: Mapping[str, Sequence[str]] | None = None,
        process_noise: Any = None,
        **common: Any,
    ) -> None:
        for name, value in (("masses", masses), ("elements", elements), ("shared", shared)):
            if not isinstance(value, Mapping | None):
                raise ValueError(f"{name} must be a mapping by name; received {value!r:.80}.")
        if not isinstance(body, Body | None):
            raise ValueError(f"body must be Matrices or a Beam; received {body!r:.80}.")
        self._bodies = (*([body] if body else []), *([Masses(masses)] if masses else []))
        self._layout = lay_out(self._bodies, elements or {}, sensors, forces, base)
        self._groups, self._solved = grouped(elements or {}, self._layout.positions), None
        self._shared = tuple((name, tuple(members)) for name, members in (shared or {}).items())
        set_fields(self, common, process_noise=process_noise)

    @property
    def state_size(self) -> int:
        return 2 * self._coordinate_count + sum(group.state_size for group in self._groups)

    @property
    def input_size(self) -> int:
        return len(self._layout.forces) + len(self._layout.base)

    @property
    def points(self) -> tuple[str, ...]:
        return tuple(name for body in self._bodies for name in body.points)

    def displacements(self, x: State) -> Float[Array, " points"]:
        """Of all `points`, relative to the base."""
        return self._at_points([body._dynamics(body.points) for body in self._bodies], x[: self._coordinate_count])

    def modes(self, state: State | None = None) -> Modes:
        """Natural frequencies, damping ratios and mode shapes for small motions about a state; rest by default."""
        return normal_modes(self, self._coordinate_count, state)

    def drift(self, t: Time, x: State, u: Input) -> State:
        return self._respond(x, u).rate

    def diffusion(self, t: Time, x: State, u: Input) -> Float[Array, "states noises"]:
        shape = (0,) if self.process_noise is None else np.shape(self.process_noise) or (self._coordinate_count,)
        return jax.vmap(lambda source: self._kick(t, x, u, source), out_axes=1)(jnp.eye(shape[-1]))

    def observe(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        response, positions, base = self._respond(x, u), self._layout.positions, self._base_motion(u)

        def read(sensor: sensing.Sensor) -> Array:
            if isinstance(sensor, sensing.Force):
                index = next(i for i, group in enumerate(self._groups) if sensor.element in group.names)
                return response.forces[index][self._groups[index].names.index(sensor.element)]
            if isinstance(sensor, sensing.Drift):
                displacements = response.motion["displacement"]
                return displacements[positions[sensor.second]] - displacements[positions[sensor.first]]
            motion = type(sensor).__name__.lower()
            relative = response.motion[motion][positions[sensor.at]]
            body = next(body for body in self._bodies if sensor.at in body.points)
            return relative + body._influence([sensor.at])[0] * base[motion] if sensor.total else relative

        return jnp.array([read(sensor) for sensor in self._layout.sensors], float)

    def __repr__(self) -> str:
        elements = [name for group in self._groups for name in group.names]
        return f"Structure(points: {listing(self.points)}; elements: {listing(elements)}; {self.state_size} states)"

    @property
    def _coordinate_count(self) -> int:
        return sum(body.size for body in self._bodies)

    def _by_body(self, coordinates: Array) -> list[Array]:
        return jnp.split(coordinates, np.cumsum([body.size for body in self._bodies])[:-1])

    def _at_points(self, dynamics: Sequence[Dynamics], coordinates: Array) -> Array:
        return jnp.concatenate(
            [body.at_points(part) for body, part in zip(dynamics, self._by_body(coordinates), strict=True)]
        )

    def _dynamics(self) -> tuple[Dynamics, ...]:
        return self._solved or tuple(
            body._dynamics(used) for body, used in zip(self._bodies, self._layout.used, strict=True)
        )

    def _base_motion(self, u: Input) -> dict[str, Any]:
        given = {motion: u[len(self._layout.forces) + index] for index, motion in enumerate(self._layout.base)}
        return {motion: given.get(motion, 0.0) for motion in MOTIONS}

    def _respond(self, x: State, u: Input) -> _Response:
        layout, dynamics, count, base = self._layout, self._dynamics(), self._coordinate_count, self._base_motion(u)
        positions, position, velocity = layout.positions, x[:count], x[count : 2 * count]

        def with_anchors(motion: str, coordinates: Array) -> Array:
            return jnp.concatenate([jnp.array([-base[motion], 0.0]), self._at_points(dynamics, coordinates)])

        motion = {
            "displacement": with_anchors("displacement", position),
            "velocity": with_anchors("velocity", velocity),
        }
        loads = spread(
            jnp.asarray(u)[: len(layout.forces)], [positions[name] for name in layout.forces], len(positions)
        )
        forces, rates, start = [], [], 2 * count
        for group in self._groups:
            force, rate = group.respond(motion["displacement"], motion["velocity"], x[start : start + group.state_size])
            loads, start = loads + group.on_points(force, len(positions)), start + group.state_size
            forces.append(force)
            rates.append(rate)
        by_body = jnp.split(loads[len(ANCHORS) :], np.cumsum([len(used) for used in layout.used])[:-1])
        parts = zip(dynamics, self._by_body(position), self._by_body(velocity), by_body, strict=True)
        acceleration = jnp.concatenate([body.acceleration(q, v, f, base["acceleration"]) for body, q, v, f in parts])
        motion["acceleration"] = with_anchors("acceleration", acceleration)
        return _Response(jnp.concatenate([velocity, acceleration, *rates]), motion, forces)

    def _kick(self, t: Time, x: State, u: Input, sources: Float[Array, " noises"]) -> State:
        if self.process_noise is None:
            return jnp.zeros(self.state_size)
        count, level = self._coordinate_count, jnp.asarray(self.process_noise)
        forces = product(level, sources) if level.ndim == 2 else level * sources
        kicks = [body.kicked(part) for body, part in zip(self._dynamics(), self._by_body(forces[:count]), strict=True)]
        return jnp.pad(jnp.concatenate([*kicks, forces[count:]]), (count, self.state_size - count - len(forces)))

    def _prepared(self) -> Self:
        prepared = copy.copy(self)
        object.__setattr__(prepared, "_solved", self._dynamics())
        return prepared

    def _stiffest(self) -> Self:
        stiffest = [group.elements._stiffest() for group in self._groups]
        return (
            eqx.tree_at(lambda whole: [group.elements for group in whole._groups], self, stiffest) if stiffest else self
        )

    def _own_paths(self) -> dict[str, Path]:
        named = {}
        for index, body in enumerate(self._bodies):
            named |= {name: ("_bodies", index, *path) for name, path in body._paths().items()}
        for index, group in enumerate(self._groups):
            named |= {name: ("_groups", index, *path) for name, path in group.paths().items()}
        return named | paths(self)

    def _paths(self) -> dict[str, list[Path]]:
        named = {name: [path] for name, path in self._own_paths().items()}
        for name, members in self._shared:
            if not members or name in named:
                raise ValueError(f"The shared parameter {name!r} needs a new name and a list of parameters.")
            for member in members:
                if member not in named:
                    raise ValueError(f"The shared parameter {name!r}: {unknown_name('parameter', member, named)}")
                named.setdefault(name, []).extend(named.pop(member))
        return named

    def _check_values(self) -> None:
        for body in self._bodies:
            body._check_values()
        for group in self._groups:
            for index, name in enumerate(() if is_traced(group) else group.names):
                try:
                    group.member(index)._check_values()
                except ValueError as error:
                    raise ValueError(f"{name}.{error}") from None
        check_sign("process_noise", self.process_noise, zero_allowed=True)
        count, shape = self._coordinate_count, list(np.shape(self.process_noise))
        if shape and (len(shape) > 2 or shape[0] not in (count, self.state_size - count)):
            raise ValueError(
                f"process_noise needs one value, or a row for each of {count} coordinates; received {tuple(shape)}."
            )
        for name, locations in self._paths().items() if self._shared and not is_traced(self) else ():
            values = [value_at(self, path) for path in locations]
            if any(not np.array_equal(value, values[0]) for value in values[1:]):
                raise ValueError(
                    f"The parameters that share {name!r} must start equal; received {listing(map(str, values))}."
                )

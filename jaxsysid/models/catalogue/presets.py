"""Common structures in one call. Each returns a `Structure`, and passes it any further arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsysid.models.elements import Element, Spring
from jaxsysid.models.sensors import Sensor
from jaxsysid.models.structures.structure import Structure
from jaxsysid.numerics.trees import as_numbers


def _in_line(
    point: str, link: str, values: dict[str, Any], elements: Mapping[str, Element] | None, **rest: Any
) -> Structure:
    arrays = {name: as_numbers(name, value) for name, value in values.items()}
    count = len(arrays["masses"]) if arrays["masses"].ndim == 1 else 0
    if not count:
        raise ValueError("masses must be a list with one value for each mass, from the ground outwards.")
    for name, array in arrays.items():
        if array.shape not in ((), (count,)):
            raise ValueError(f"{name} must be one value, or {count} like the masses; received the shape {array.shape}.")
    masses, stiffness, damping = (array * np.ones(count) for array in arrays.values())
    names = ["ground", *(f"{point}{number}" for number in range(1, count + 1))]
    links = {f"{link}{i + 1}": Spring(names[i], names[i + 1], stiffness[i], damping[i]) for i in range(count)}
    return Structure(dict(zip(names[1:], masses, strict=True)), links | dict(elements or {}), **rest)


def shear_building(
    masses: Any,
    stiffness: Any,
    damping: Any = 0.0,
    sensors: Sequence[Sensor] = (),
    *,
    elements: Mapping[str, Element] | None = None,
    base: str | Sequence[str] | None = "acceleration",
    **rest: Any,
) -> Structure:
    """Floors `floor1`, `floor2`, ... from the ground up, on the springs `storey1`, `storey2`, ...

    `stiffness` and `damping` are one value for all storeys, or one for each. `elements` adds further elements,
    or replaces a storey by its name. The base moves unless `base` is None.
    """
    values = {"masses": masses, "stiffness": stiffness, "damping": damping}
    return _in_line("floor", "storey", values, elements, sensors=sensors, base=base, **rest)


def chain(
    masses: Any,
    stiffness: Any,
    damping: Any = 0.0,
    sensors: Sequence[Sensor] = (),
    *,
    elements: Mapping[str, Element] | None = None,
    **rest: Any,
) -> Structure:
    """Like `shear_building`, with the names `mass1`, ... and `link1`, ..., and a base that is still by default."""
    values = {"masses": masses, "stiffness": stiffness, "damping": damping}
    return _in_line("mass", "link", values, elements, sensors=sensors, **rest)

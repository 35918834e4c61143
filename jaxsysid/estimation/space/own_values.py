"""Unknowns that each record has for itself."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsysid._messages import unknown_name
from jaxsysid.estimation.space.patterns import over_names
from jaxsysid.estimation.space.unknowns import Unknowns, checked_ranges
from jaxsysid.models.core.base import Model
from jaxsysid.models.structures.layout import as_tuple
from jaxsysid.models.wrappers.per_record import own_name, with_own_values


def apart_by_record(
    model: Model, unknowns: Mapping[str, Any], names: str | Sequence[str], count: int
) -> tuple[Model, Mapping[str, Any]]:
    """With one copy for each of `count` records, of the unknowns that these names and patterns stand for."""
    if not (names := as_tuple(names)):
        return model, unknowns
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f'per_record must list unknowns by name, as in ["damping"]; received {names!r:.80}.')
    if count < 2:
        raise ValueError("per_record needs a list of at least two records.")
    ranges = checked_ranges(unknowns)
    own = over_names(dict.fromkeys(names), ranges, "unknown")
    for name in own.keys() - ranges.keys():
        raise unknown_name("unknown in per_record:", name, ranges)
    if any(name.startswith("initial_") for name in own):
        raise ValueError("Each record has its own initial state already, if the model leaves that out.")
    apart = {}
    for name, span in ranges.items():
        apart |= {own_name(number, name): span for number in range(count)} if name in own else {name: span}
    return with_own_values(model, Unknowns({name: ranges[name] for name in own}).centre(), count), apart

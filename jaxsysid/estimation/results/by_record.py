"""What differs between the records of one identification."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxsysid._messages import check_count
from jaxsysid.estimation.results.derived import Draws, modal_draws
from jaxsysid.estimation.results.estimate import Estimate, estimate_of
from jaxsysid.models.core.base import Model
from jaxsysid.models.wrappers.per_record import PerRecord, difference_name, for_each_record, own_name, owner, plain_name

if TYPE_CHECKING:
    from jaxsysid.estimation.results.result import Result

Entry = TypeVar("Entry")


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True)


def derived_estimates(model: Model, samples: Draws, time: float) -> dict[str, Estimate]:
    """The modes. If the records differ: each one's modes, and how far each later record is from the first."""
    modes = [modal_draws(own, samples, time) for own in for_each_record(model)]
    draws = modes[0]
    if isinstance(model, PerRecord):
        alike = {name for name in draws if all(name in own and _agree(draws[name], own[name]) for own in modes)}
        draws = {name: values for name, values in draws.items() if name in alike}
        for number, own in enumerate(modes):
            draws |= {own_name(number, name): values for name, values in own.items() if name not in alike}
        every = {name: values for name, values in (samples | draws).items() if owner(name) is not None}
        for name, values in every.items():
            if (number := owner(name)) and (first := own_name(0, plain_name(name))) in every:
                draws[difference_name(number, plain_name(name))] = values - every[first]
    return {name: estimate_of(values[~np.isnan(values)]) for name, values in draws.items()}


def record_count(result: "Result") -> int:
    """Zero if the records share every parameter."""
    return max((number + 1 for name in result.parameters if (number := owner(name)) is not None), default=0)


def of_record(result: "Result", number: int) -> "Result":
    check_count("The number of the record", number, 0)
    if not (count := record_count(result)):
        return result
    if number >= count:
        raise ValueError(f"There are {count} records, counted from 0; received {number}.")

    def is_kept(name: str) -> bool:
        return name == plain_name(name) or owner(name) == number

    def own(entries: Mapping[str, Entry]) -> dict[str, Entry]:
        return {plain_name(name): entry for name, entry in entries.items() if is_kept(name)}

    kept = np.array(list(map(is_kept, result.parameters)))
    names = ("parameters", "ranges", "samples", "point_estimate", "derived", "units")
    fields: dict[str, Any] = {name: own(getattr(result, name)) for name in names}
    fields["rounds"] = [dataclasses.replace(one, candidates=own(one.candidates)) for one in result.rounds]
    if isinstance(result.model, PerRecord):
        fields["model"] = result.model.base.replace(fields["point_estimate"])
    return dataclasses.replace(result, correlation=result.correlation[np.ix_(kept, kept)], **fields)

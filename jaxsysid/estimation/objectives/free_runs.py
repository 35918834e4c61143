"""Free runs of a problem's candidates, as its sensors would have recorded them."""

import dataclasses

import numpy as np

from jaxsysid._caching import cached_property
from jaxsysid.estimation.problem.flaws import Flaws, is_flaw
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.filters.candidates import Outputs, Values, count_of, distinct_rows
from jaxsysid.records.record import Record

_START = "_start"
_STANDARD = Range(-6.0, 6.0, bell=(0.0, 1.0))


def is_start(name: str) -> bool:
    return name.startswith(_START + "[")


@dataclasses.dataclass(frozen=True)
class FreeRuns:
    """Candidates hold the model's parameters, any flaws, and the `starts`. It works in float64."""

    problem: Problem
    horizon: int | None = None

    @cached_property
    def records(self) -> tuple[Record, ...]:
        return tuple(one[: self.horizon] if self.horizon else one for one in self.problem.records)

    def _start_names(self, number: int) -> list[str]:
        return [f"{_START}[{number}, {cause}]" for cause in range(self.problem.causes)]

    @property
    def starts(self) -> dict[str, Range]:
        """What is uncertain of each record's initial state, in standard deviations."""
        return {name: _STANDARD for number in range(len(self.records)) for name in self._start_names(number)}

    def __call__(self, values: Values) -> Outputs:
        """The records follow one another."""
        with np.errstate(all="ignore"):
            runs = [self._recorded(values, number) for number in range(len(self.records))]
        return runs[0] if len(runs) == 1 else np.concatenate(runs, axis=1)

    def _recorded(self, values: Values, number: int) -> Outputs:
        count, record = count_of(values), self.records[number]
        parameters = {name: value for name, value in values.items() if not (is_flaw(name) or is_start(name))}
        starts = np.array([values.get(name, np.zeros(count)) for name in self._start_names(number)])
        starts, flaws = starts.reshape(self.problem.causes, count).T, Flaws(values, record, number)
        # Candidates that differ only in the flaws of their sensors share a run.
        rows, owners = distinct_rows(*parameters.values(), starts, flaws.of_inputs)
        signals = Flaws({name: value[rows] for name, value in values.items()}, record, number).for_free_run()
        bank = self.problem.free_banks[number]
        true = bank.free_runs({name: value[rows] for name, value in parameters.items()}, starts[rows], signals)
        return flaws.recorded(true if len(rows) == count else true[owners])

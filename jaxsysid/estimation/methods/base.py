"""What a method is, and what it is given."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray
from scipy import special

from jaxsysid._caching import cached_property
from jaxsysid._messages import listing
from jaxsysid._progress import Progress
from jaxsysid.estimation.problem.preparation import prepare_for_banks
from jaxsysid.estimation.problem.problem import Problem, Records
from jaxsysid.estimation.results.assembly import summary
from jaxsysid.estimation.results.result import Result, Round
from jaxsysid.estimation.search.tempering import effective_size
from jaxsysid.filters.filter import Filter
from jaxsysid.models.core.base import Model
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import as_numbers

# With fewer effective draws, the ends of a 95 % interval are single candidates.
_FEWEST_EFFECTIVE = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """What `identify` gives a `Method`. Candidates map the name of each unknown to its values, one for each filter."""

    key: PRNGKeyArray
    """For the method's own draws. A checkpoint can only resume a search that takes them all from it."""
    _model: Model
    _records: Records
    _unknowns: Mapping[str, Any]
    _filter: Filter
    _bar: Progress
    _rounds: list[Round] = dataclasses.field(default_factory=list)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Of every unknown, with the noise levels that the model left out."""
        return {name: (span.low, span.high) for name, span in self._problem.unknowns.ranges.items()}

    def log_prior(self, candidates: Mapping[str, ArrayLike]) -> Float[np.ndarray, " candidates"]:
        """The density in the values; minus infinity outside the ranges."""
        return self._problem.unknowns.log_density(self._checked(candidates))

    def log_likelihood(self, candidates: Mapping[str, ArrayLike]) -> Float[np.ndarray, " candidates"]:
        """Run one bank; a filter that fails gives minus infinity. Banks of one size share one compiled program."""
        values = self._checked(candidates)
        heights, status = self._problem.log_likelihood(
            values, random.derive(self.key, 1 + len(self._rounds), random.Stream.SEARCH)
        )
        if not (self._rounds or np.isfinite(heights).any()):
            raise ValueError(status.message)
        self._rounds.append(Round(values, heights))
        self._bar.update(len(heights))
        return heights

    def result(self, candidates: Mapping[str, ArrayLike], log_weights: ArrayLike, method: str) -> Result:
        """From weighted draws of the posterior, and the method's name. The weights need not add up to one."""
        values, problem = self._checked(candidates), self._problem
        table, logs = np.column_stack(list(values.values())), as_numbers("log_weights", log_weights)
        if logs.shape != (len(table),) or not np.isfinite(logs.max()):
            raise ValueError(f"log_weights must be {len(table)} numbers, with no NaN and at least one that is finite.")
        found = summary.from_weighted(
            problem.unknowns.ranges, table, special.softmax(logs), random.host_generator(self.key)
        )
        effective = effective_size(logs)
        notes = [f"The weights leave {effective:.0f} effective draw(s), so the intervals are rough."]
        residuals = problem.residuals_at(summary.means(found), random.derive(self.key, 0, random.Stream.SEARCH))
        described = method.replace("{", "{{").replace("}", "}}") + ", {}"
        return summary.result_of(
            problem, found, residuals, self._rounds, described, notes * (effective < _FEWEST_EFFECTIVE), self.key
        )

    @cached_property
    def _problem(self) -> Problem:
        return prepare_for_banks(self._model, self._records, self._unknowns, self._filter)

    def _with(self, *, unknowns: Mapping[str, Any] | None = None, filter: Filter | None = None) -> "Task":
        return dataclasses.replace(self, _unknowns=unknowns or self._unknowns, _filter=filter or self._filter)

    def _checked(self, candidates: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        names = self._problem.unknowns.ranges
        if not isinstance(candidates, Mapping) or candidates.keys() != names.keys():
            raise ValueError(f"The candidates must map exactly these names to their values: {listing(names)}.")
        values = {name: as_numbers(name, candidates[name]) for name in names}
        shapes = {value.shape for value in values.values()}
        if len(shapes) > 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
            found = ", ".join(f"{name} {value.shape}" for name, value in values.items())
            raise ValueError(f"Every unknown needs one value for each candidate; received the shapes {found}.")
        return values


class Method(abc.ABC):
    """A search for the posterior. Subclass it, write `search`, and give `identify` an instance.

    It then has checkpoints, batches and several devices with no code of its own for them.
    """

    @abc.abstractmethod
    def search(self, task: Task) -> Result:
        """Ask the task for banks until the posterior is known, and return its `result`."""

    def __repr__(self) -> str:
        # A checkpoint knows its search by this, so it must not hold an address.
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"

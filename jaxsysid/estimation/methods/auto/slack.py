"""Process noise that a search adds for a while, so that a filter with wrong parameters still follows the record."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxsysid.estimation.problem import scales
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.space.unknowns import Points, Range, Unknowns
from jaxsysid.filters.candidates import Values
from jaxsysid.numerics.differences import NO_DERIVATIVE

_SLACK = "_slack"


@dataclasses.dataclass(frozen=True)
class Space:
    """From points of the cube to a bank's candidates. A further coordinate, if there is one, is the slack."""

    unknowns: Unknowns
    slack: Range | None = None
    given: np.ndarray | None = None
    pattern: np.ndarray | None = None

    @staticmethod
    def of(problem: Problem) -> "Space":
        model, unknowns = problem.model, problem.unknowns
        given = model.parameters().get("process_noise")
        if given is None or not np.size(given) or any(name.startswith("process_noise") for name in unknowns.ranges):
            return Space(unknowns)
        given = np.asarray(given, float)
        pattern = given / np.abs(given).max() if given.any() else np.ones_like(given)
        try:
            noisy = model.replace({"process_noise": pattern})
            largest = scales.largest_process_noise(noisy, problem.record, problem.scales)
        except NO_DERIVATIVE:
            largest = None
        return Space(unknowns, scales.level_range(largest), given, pattern) if largest else Space(unknowns)

    @property
    def with_slack(self) -> Unknowns:
        return Unknowns(self.unknowns.ranges | ({_SLACK: self.slack} if self.slack else {}))

    def candidate(self, values: Mapping[str, float]) -> Values:
        """A bank of one with no slack, in the form that shares the search's programs."""
        found = {name: np.array([value]) for name, value in values.items()}
        return found if self.given is None else found | {"process_noise": self.given[None]}

    def __call__(self, points: Points) -> Values:
        values = self.unknowns.values(points)
        if self.slack is None or self.given is None or self.pattern is None:
            return values
        added = self.slack.value(points[:, -1]) if points.shape[1] > len(self.unknowns) else np.zeros(len(points))
        return values | {"process_noise": self.given + np.multiply.outer(added, self.pattern)}

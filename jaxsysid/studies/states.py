"""A study whose parameters are known, and whose question is the motion."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.results.assembly import summary
from jaxsysid.estimation.results.track import Band, Track
from jaxsysid.estimation.tracking.following import followed
from jaxsysid.filters.filter import Filter
from jaxsysid.studies.study import Case, Study


@dataclass(frozen=True, kw_only=True)
class StateStudy(Study):
    filter: Filter
    quantities: dict[str, np.ndarray]
    """What to report, each as weights on the states."""
    weighting: str = "equal"

    def case(self, seed: int = 0) -> Case:
        case = super().case(seed)
        paths = {name: case.states @ weights for name, weights in self.quantities.items()}
        return replace(case, paths=paths, truth={name: float(path[-1]) for name, path in paths.items()})

    def solve(self, case: Case, seed: int = 0, *, progress: bool | None = None) -> Track:
        with jax.enable_x64(True):
            key = jax.random.key(seed)
            found = followed(self.filter, case.model, case.record, key, self.replicates, self.weighting)
            mean, covariance = np.asarray(found.mean), np.asarray(found.covariance)
            bands = {
                name: Band._normal(mean @ weights, np.sqrt(np.maximum(covariance @ weights @ weights, 0)))
                for name, weights in self.quantities.items()
            }
            return Track(
                times=np.asarray(case.record.times),
                bands=bands,
                online=bands,
                changes=[],
                settings={},
                warnings=found.warnings,
                method=f"States by the {summary.describe(self.filter, case.model, self.replicates)}",
                fit=Residuals.of(found.run).fit([case.record]),
                provenance=summary.provenance(key, [case.record]),
            )

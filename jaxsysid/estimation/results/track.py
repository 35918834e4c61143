"""What `track` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.problem.residuals import Fit
from jaxsysid.estimation.results import reportable
from jaxsysid.estimation.results.estimate import Estimate
from jaxsysid.estimation.results.reportable import Reportable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_Z_95 = 1.959964


@dataclass(frozen=True)
class Band:
    """One parameter at each sample, with its 95 % band. For a walk in the logarithm, `estimate` is the median."""

    estimate: Float[np.ndarray, " samples"]
    sd: Float[np.ndarray, " samples"]
    low: Float[np.ndarray, " samples"]
    high: Float[np.ndarray, " samples"]

    @staticmethod
    def _normal(mean: np.ndarray, sd: np.ndarray, log: bool = False) -> "Band":
        centre, low, high = (np.exp(z) if log else z for z in (mean, mean - _Z_95 * sd, mean + _Z_95 * sd))
        return Band(centre, sd * centre if log else sd, low, high)


@dataclass(frozen=True)
class Change:
    """A sudden change at `time`, which lies between `earliest` and `latest` with 95 % probability."""

    time: float
    earliest: float
    latest: float
    sizes: dict[str, tuple[float, float]]
    """For every tracked parameter, its rise and the standard deviation of that."""
    log_odds: float
    """For the change, against the best walk without it."""


@dataclass(frozen=True)
class Alarm:
    """From `time`, a damping ratio was probably under `limit`."""

    name: str
    time: float
    limit: float


@dataclass(frozen=True, repr=False)
class Track(Reportable):
    """Parameters through time. It prints as a table."""

    times: Float[np.ndarray, " samples"]
    bands: dict[str, Band]
    """With the changes in place; smoothed too, under the Kalman, extended or unscented filter."""
    online: dict[str, Band]
    """What the filter believed at each sample, knowing nothing of the changes that were found later."""
    changes: list[Change]
    settings: dict[str, float]
    """The walks' intensities, and the noise levels that were estimated."""
    warnings: list[str]
    method: str
    fit: Fit
    provenance: dict[str, Any]
    probabilities: dict[str, Float[np.ndarray, " samples"]] = field(default_factory=dict)
    """For tracked modes: that each damping ratio is under the limit."""
    alarms: list[Alarm] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """At the last sample. No Monte Carlo error is estimated."""
        ends = {name: (band.estimate, band.sd, band.low, band.high) for name, band in self.bands.items()}
        return {
            name: Estimate(*(float(part[-1]) for part in parts), monte_carlo_error=np.nan)
            for name, parts in ends.items()
        }

    def plot(self) -> "Figure":
        """Each parameter with its band and the changes, and the fit."""
        return reportable.presented(self).figure()

    def to_dataframe(self) -> "DataFrame":
        """One row for each sample. Each parameter has its estimate and band, with hindsight and online."""
        return reportable.presented(self).frame()

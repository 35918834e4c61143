"""What an identification returns."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxsysid.models.base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Estimate:
    """One parameter's posterior. `sd` and the 95 % interval, `low` to `high`, include the Monte Carlo error."""

    mean: float
    sd: float
    low: float
    high: float
    monte_carlo_error: float


@dataclass(frozen=True)
class Round:
    """One bank of a search, or the estimates after one pass."""

    candidates: dict[str, Float[np.ndarray, " candidates"]]
    log_likelihood: Float[np.ndarray, " candidates"]


@dataclass(frozen=True)
class Fit:
    """The record beside the filter's prediction of each sample from the earlier ones, at the estimate."""

    times: Float[np.ndarray, " samples"]
    measured: Float[np.ndarray, "samples outputs"]
    predicted: Float[np.ndarray, "samples outputs"]
    sd: Float[np.ndarray, "samples outputs"]
    names: tuple[str, ...]
    units: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Result:
    """Estimates with intervals, and warnings where they should not be trusted. It prints as a table."""

    parameters: dict[str, Estimate]
    warnings: list[str]
    method: str
    """What ran, in words."""
    ranges: dict[str, tuple[float, float]]
    correlation: Float[np.ndarray, "unknowns unknowns"]
    """In the order of `parameters`."""
    samples: dict[str, Float[np.ndarray, " draws"]]
    """Equally weighted draws from the posterior."""
    rounds: list[Round]
    fit: Fit
    provenance: dict[str, Any]
    """Versions, precision and key; from the command line also the job and the data's checksum."""
    model: Model | None = field(default=None, compare=False)
    """At the posterior mean. A model is code, so it is not saved."""

    def __repr__(self) -> str:
        from jaxsysid.reports.tables import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from jaxsysid.reports.tables import as_html

        return as_html(self)

    def plot(self) -> "Figure":
        """The fit and its residuals, each parameter's posterior, and the search round by round."""
        from jaxsysid.reports.plots import show

        return show(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one file of numbers and text, which `sid.load` reads."""
        from jaxsysid.reports.storage import save

        save(self, path, overwrite=overwrite)

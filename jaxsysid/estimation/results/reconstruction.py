"""What `reconstruct` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.results import reportable
from jaxsysid.estimation.results.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame

_BAND = 1.959964


@dataclass(frozen=True)
class Signal:
    """An unmeasured input or a virtual sensor through time. `sd` takes in the parameters' uncertainty."""

    times: Float[np.ndarray, " samples"]
    mean: Float[np.ndarray, " samples"]
    sd: Float[np.ndarray, " samples"]
    unit: str = ""

    @property
    def low(self) -> Float[np.ndarray, " samples"]:
        """With `high`, the 95 % band at each time."""
        return self.mean - _BAND * self.sd

    @property
    def high(self) -> Float[np.ndarray, " samples"]:
        return self.mean + _BAND * self.sd


@dataclass(frozen=True, repr=False)
class Reconstruction(Result):
    """A `Result`, with the unmeasured inputs and the virtual sensors given the whole record. Its plot shows those."""

    signals: dict[str, Signal] = field(default_factory=dict)
    """Several records follow one another, as in `fit`."""
    unseen: list[str] = field(default_factory=list)
    """What the sensors cannot see, in words."""

    def signals_to_dataframe(self) -> "DataFrame":
        """By time, with the columns `NAME` and `NAME.sd` for each signal."""
        return reportable.presented(self).signals_frame()

"""Records, how an input behaves between samples, and the file readers."""

from jaxsysid.records.hold import Interval, Sample
from jaxsysid.records.loading.reading import ReadWarning
from jaxsysid.records.outliers import clipped, spikes

__all__ = ["Interval", "ReadWarning", "Sample", "clipped", "spikes"]

"""Records, how an input behaves between samples, and the file readers."""

from jaxsysid.records.hold import Interval, Sample
from jaxsysid.records.reading import read
from jaxsysid.records.record import Record

__all__ = ["Interval", "Record", "Sample", "read"]

"""One message for whatever a library raises on a damaged file."""

import contextlib
import warnings
from collections.abc import Iterator

from jaxsysid.records.limits import TooLargeError


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (TooLargeError, PermissionError):
        raise
    except Exception as error:  # A damaged file makes these libraries raise almost any type.
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise ValueError(f"This is not {kind}, or it is damaged or cut short ({cause}).") from None


class NoTableError(ValueError):
    """The text holds no rows of numbers, as a workbook's cover sheet may not."""

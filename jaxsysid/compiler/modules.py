"""The base of the pytrees that a plain call consults many times."""

from typing import TYPE_CHECKING, Any

import equinox as eqx


class Module(eqx.Module):
    # Equinox wraps a method in a new pytree each time that it is looked up, at some 30 µs. Private ones need none.
    if not TYPE_CHECKING:

        def __getattribute__(self, name: str, /) -> Any:
            return (object if name[0] == "_" else eqx.Module).__getattribute__(self, name)

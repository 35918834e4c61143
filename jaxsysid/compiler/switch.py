"""The way out of the fast path: plain `jit`, `vmap` and `scan`, with no rewriting, XLA options or stored programs."""

import os
from typing import Any

import jax

plain: Any = jax.make_user_context(os.environ.get("JAXSYSID_PLAIN", "").casefold() not in ("", "0", "false", "no"))
"""On for the process with `JAXSYSID_PLAIN=1`. The tests compare both paths through `with plain(True)`."""
